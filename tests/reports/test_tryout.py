"""Trying tunings in a report. The page's figures are held to Python's."""

import base64
import json
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from selenium.webdriver.common.by import By
from selenium.webdriver.common.keys import Keys
from selenium.webdriver.support.select import Select

from benchmarks.historian.cases import generated
from stitchrl import Block, PIDPolicy, evaluate, fit, load_policy
from stitchrl.core import VERSION
from stitchrl.data.systems.example_logs import example_loop
from stitchrl.estimators.response.margins import FINE_DENSITY, Spectrum
from stitchrl.estimators.response.model import Quirks
from stitchrl.policies.forms import FORMS
from stitchrl.reports.run import run_report
from stitchrl.tasks.retune import tryout as tryout_module
from stitchrl.tasks.retune.transients import StepBench
from tests.conftest import wait_until
from tests.reports.conftest import NARROW, WIDE, show

KEYS = {"state": "TT1", "setpoint": "SP1", "action": "valve"}
CLOSE = 1e-3
TYPE = """
for (const [name, value] of arguments[0]) {
  const box = Object.assign(document.getElementsByName(name)[0], { value });
  box.dispatchEvent(new Event(box.tagName === "SELECT" ? "change" : "input", { bubbles: true }));
}
"""
CHOSEN = """
const { tryout } = document.querySelector(".tryout");
tryout.finish();
const { trace, steps, ...figures } = tryout.chosen.figures;
const lines = tryout.data.trend && trendLines(trace, tryout.data, tryout.trend.count);
return { ...figures, lines, measured: [...trace.measured], actions: [...trace.actions] };
"""


@pytest.fixture(scope="module")
def log():
    return pd.DataFrame(example_loop("lag", "sluggish", 1500, np.random.default_rng(0), steps=True))


@pytest.fixture(scope="module")
def result(log):
    return fit(log, **KEYS, bounds=(0, 100), block=Block(scan=10), max_overshoot=0.3, restarts=1)


@pytest.fixture(scope="module")
def page(result, tmp_path_factory):
    result._outcome.log_name = "<b>boiler</b>.csv"
    return result.save(tmp_path_factory.mktemp("loop")) / "report.html"


@pytest.fixture(scope="module")
def scanned():
    """Averaged rows of a block that scans ten times in each."""
    pinned = {"kind": "temperature", "recording": "average", "quirk": "none", "tuning": "sluggish", "setpoint": "steps"}
    case = generated(3, **pinned, rows=700, row=30.0, scan=3.0, skew=0.0)
    return fit(case.frame, **case.keys, block=Block(**case.block), restarts=1)._outcome


def type_in(browser, **values):
    browser.execute_script(TYPE, [[name, str(value)] for name, value in values.items()])


def boxes(browser):
    return browser.execute_script("return [...document.querySelectorAll('.settings input')].map(box => +box.value)")[:3]


def press(browser, text):
    browser.find_element(By.XPATH, f"//button[text()='{text}']").click()


def standing(browser):
    return browser.find_element(By.CSS_SELECTOR, ".cards > section").text


def downloaded(browser, folder):
    browser.execute_cdp_cmd("Browser.setDownloadBehavior", {"behavior": "allow", "downloadPath": str(folder)})
    press(browser, "Save policy.json")
    wait_until(lambda: (folder / "policy.json").exists() and (folder / "policy.json").stat().st_size, 10)
    return folder / "policy.json"


def assert_close(found, expected):
    assert abs(np.array(found, float) - np.ravel(expected)).max() <= CLOSE * np.ptp(expected)


ODDITIES = {
    "sticking valve and rate limit": ({"band": 0.4, "trail": 0.1, "side": 1.0}, {"rate_limit": 2.5}),
    "filter, ramp and lost kick": ({}, {"measurement_filter": 0.7, "setpoint_ramp": 0.5, "loses_kick": 1.0}),
    "curved valve and a rate limit that catches up": (
        {"bend": 0.3, "twist": -0.1},
        {"rate_limit": 1.5, "catches_up": 1.0},
    ),
    "gap": ({}, {"gap": 0.2, "gap_offset": 1.0}),
}


@pytest.mark.parametrize("oddity", ODDITIES)
def test_the_replay_is_pythons_at_ten_scans_a_row(browser, scanned, tmp_path, oddity):
    own, (valve, quirks) = scanned.evidence.tryout, ODDITIES[oddity]
    replay, scan, row = own.replay, own.scenario.scan, own.replay.log.clock.period
    responses = [
        one._replace(valves=[one.valves[0]._replace(**valve)], quirks=(Quirks(**quirks),))
        for one in own.scenario.plausible
    ]
    scenario, limits = (
        replace(own.scenario, plausible=responses, extremes=[]),
        np.quantile(replay.log.actions, [0.1, 0.9]),
    )
    spectrum = Spectrum(responses, FINE_DENSITY, scan)
    odd = own._replace(scenario=scenario, spectrum=spectrum, limits=limits)
    (tmp_path / "r.html").write_text(
        run_report(replace(scanned, evidence=scanned.evidence._replace(tryout=odd))), "utf-8"
    )
    show(browser, tmp_path / "r.html", WIDE)
    type_in(browser, form="standard")
    typed, time, _ = np.array(boxes(browser)) * [1.2, 1, 1]  # firm enough to meet the limits, and stable
    type_in(browser, first=typed, third=time / 20, weight=0.7, filter=5)
    gain = np.copysign(typed, responses[0].own(0).slope)
    gains = PIDPolicy(gain, gain / time, gain * time / 20, 0.7, time / 100).gains(period=row)
    found, plant = browser.execute_script(CHOSEN), replay.plant(responses[0])
    trace = replay.trace(plant, gains, limits[:, None])
    assert replay.steps == 10 and np.isin(trace.actions, limits).any()

    assert_close(found["measured"], trace.measured)
    assert_close(found["actions"], trace.actions)
    for line, expected in zip(found["lines"], scenario.as_logged(trace), strict=True):
        assert_close([value for value in line if value is not None], expected)
    assert found["costs"] == pytest.approx(replay.costs(plant, gains.at(None), limits[:, None])[0], rel=CLOSE)
    assert [found["rmsError"], found["travel"]] == pytest.approx(np.ravel(replay.error_and_travel(trace)), rel=CLOSE)
    peaks = [peak or np.inf for peak in found["peaks"]]  # the driver hands over infinity as None
    assert peaks == pytest.approx(spectrum.robustness(gains.at(None)).peak[0].tolist(), rel=CLOSE)
    margins = [found[key] for key in ("peakSensitivity", "gainMargin", "phaseMargin")]
    assert margins == pytest.approx(spectrum.margins(gains)[0], rel=CLOSE)
    steps = found["overshoot"], found["settlingTime"] / row, found["loadPeak"]
    assert steps == pytest.approx(StepBench(responses, scan, 0).transient(gains), rel=CLOSE, abs=1e-9)


def test_a_typed_tuning_has_no_verdict_and_its_file_scores_as_the_page_said(browser, cli, log, result, page, tmp_path):
    show(browser, page, WIDE)
    assert standing(browser).startswith("The new tuning: supported") and boxes(browser) == list(result.tuning)
    type_in(browser, first=0.6)
    browser.find_element(By.NAME, "second").send_keys(Keys.BACKSPACE * 8, "45")
    found = browser.execute_script(CHOSEN)
    assert "no verdict" in standing(browser) and "supported" not in standing(browser)
    assert "with the chosen tuning" in browser.find_element(By.CLASS_NAME, "trend").text

    policy = load_policy(downloaded(browser, tmp_path))
    assert policy.origin.verdict is None and "never judged" in policy.origin.objections[0]
    assert [policy.tunings()[0][name] for name in ("Kc", "Ti", "Td")] == pytest.approx([0.6, 45, 0])
    assert policy.period == 10 and np.array_equal(policy.bounds, result.policy.bounds)
    score, saving = evaluate(log, policy, **KEYS, block=Block(scan=10)), found["saving"]
    expected = [score.improvement, *score.improvement_interval]
    assert [saving["share"], saving["low"], saving["high"]] == pytest.approx(expected, rel=CLOSE)
    scenario = result._outcome.evidence.tryout.scenario
    bench, gains = StepBench(scenario.plausible, 1.0, 0), policy.gains().at(None)
    worst = max(bench.overshoots(gains, number).item() for number in range(len(scenario.plausible)))
    assert found["worstOvershoot"] == pytest.approx(worst, rel=CLOSE)
    errors = np.array(found["measured"]) - log.SP1.to_numpy(), log.TT1 - log.SP1
    assert found["growth"]["rms"] == pytest.approx(np.linalg.norm(errors[0]) / np.linalg.norm(errors[1]), rel=0.01)

    cli("export", "policy.json", "loop.st")
    assert "Verdict: none" in (tmp_path / "loop.st").read_text()
    log.to_csv(tmp_path / "loop.csv", index=False)
    keys = [f"dataset.{role}={name}" for role, name in KEYS.items()]
    run = cli("experiment=from_log", "task=evaluate", "policy.path=policy.json", "dataset.path=loop.csv", *keys)
    judged = json.loads((run.folder / "result.json").read_text())
    assert judged["loops"][0]["new"]["travel"] == pytest.approx(found["travel"], rel=CLOSE)


def test_only_an_untouched_tuning_keeps_its_verdict(browser, result, page, tmp_path):
    show(browser, page, NARROW)
    press(browser, "gentler")
    assert standing(browser).startswith(f"The gentler tuning: {result.alternatives['gentler'].origin.verdict}")
    saved = downloaded(browser, tmp_path)
    assert saved.read_text() == (page.parent / "policy_gentler.json").read_text()
    assert load_policy(saved).origin.verdict == result.alternatives["gentler"].origin.verdict
    gentle = boxes(browser)
    browser.find_element(By.CSS_SELECTOR, "[type=range]").send_keys(Keys.LEFT * 4)
    assert "no verdict" in standing(browser) and boxes(browser)[0] < gentle[0]
    press(browser, "new")
    type_in(browser, first=result.tuning[0])
    assert "no verdict" in standing(browser)


def test_a_bad_tuning_is_named(browser, page):
    show(browser, page, WIDE)
    type_in(browser, first=50)
    browser.execute_script(CHOSEN)
    assert "It is unstable under 24 of the 24" in standing(browser) and "runs away" in standing(browser)
    for values, message in (({"second": -3}, "Ti cannot be negative."), ({"second": "1,5"}, "Give a number for Ti.")):
        type_in(browser, **values)
        assert browser.find_element(By.CLASS_NAME, "problem").text == message
        assert not browser.find_element(By.CLASS_NAME, "save").is_enabled()
    assert browser.get_log("browser") == []


def test_each_form_shows_the_blocks_own_numbers_and_replays_them(browser, page):
    show(browser, page, WIDE)
    type_in(browser, first=0.437, second=61.3, third=4.21)
    Select(browser.find_element(By.NAME, "form")).select_by_value("band")
    assert "needs the span of TT1" in browser.find_element(By.CLASS_NAME, "problem").text
    type_in(browser, span=150)
    for name, form in FORMS.items():
        type_in(browser, form=name)
        block = Block(name, span=150, action_span=100)
        numbers = form.rounded(block.from_standard(0.437, 61.3, 4.21))
        assert boxes(browser) == pytest.approx(numbers, rel=1e-12), name
        tuning = browser.execute_script("return document.querySelector('.tryout').tryout.chosen.tuning")
        assert [tuning[key] for key in ("gain", "integralTime", "derivativeTime")] == pytest.approx(
            block.to_standard(numbers)
        )


def test_a_long_log_is_tried_on_a_stated_part(browser, log, tmp_path, monkeypatch):
    monkeypatch.setattr(tryout_module, "MOST_ROWS", 600)
    monkeypatch.setattr("stitchrl.reports.trend.MOST_POINTS", 500)
    result = fit(log, **KEYS, bounds=(0, 100), block=Block(scan=10), restarts=1)
    show(browser, result.save(tmp_path) / "report.html", WIDE)
    assert "tried on the 600 consecutive rows" in browser.find_element(By.TAG_NAME, "body").text
    gain, time, _ = result.details["loops"][0]["old"]["numbers"]
    type_in(browser, first=gain, second=time, third=0)
    found, rows = browser.execute_script(CHOSEN), result._outcome.evidence.tryout.rows
    assert abs(found["saving"]["share"]) < 0.01  # the running tuning replays to the log
    assert found["measured"] == pytest.approx(log.TT1.to_numpy()[rows], abs=0.05)
    drawn = np.flatnonzero(~np.isnan(np.array(found["lines"][0], float)))
    assert drawn[[0, -1]] / len(found["lines"][0]) == pytest.approx(rows[[0, -1]] / len(log), abs=0.01)


def test_it_names_its_log_and_prints_on_two_pages(browser, page):
    show(browser, page, WIDE)
    record = browser.find_element(By.CSS_SELECTOR, "h1 + p").text
    assert record.startswith("<b>boiler</b>.csv: 2025-03-04 06:00:00 to 2025-03-04 10:09:50, in 1,500 rows of 10 s.")
    assert re.search(rf"Written on \d{{4}}-\d\d-\d\d by stitchrl {VERSION}", record)
    assert len(re.findall(rb"/Type\s*/Page\b", base64.b64decode(browser.print_page()))) == 2
    type_in(browser, first=0.6)
    browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": "print"})
    text = browser.find_element(By.TAG_NAME, "body").text
    browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": ""})
    assert "Your own tuning: no verdict" in text and "Approved by" in text and "Yes, with care" not in text
