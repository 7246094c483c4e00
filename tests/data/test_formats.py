import base64
import gzip
import json
import sys
import zipfile
from contextlib import ExitStack
from datetime import datetime

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xlwt
from scipy.io import savemat

from stitchrl import InputError, read_batch
from stitchrl.data import limits
from stitchrl.data.files.detect import open_table
from stitchrl.data.tables.table import Hints
from tests.conftest import ROOT

KEYS = {"state": ["höhe", "flow"], "action": ["pump"], "cost": "(höhe - 18)**2", "terminal": "stop"}
FRAME = pd.DataFrame(
    {"höhe": [17.5, 1234.25, -0.125, 0.1, 19.0], "flow": [1, 2, 3, 4, 5], "pump": [0.5, 0.25, 1e-7, 3.0, 4.5]}
).assign(stop=[0, 0, 1, 0, 0])
CLEAN = FRAME.to_csv(index=False)
HEADER, BODY = CLEAN.split("\n", 1)


def assert_clean(batch):
    assert batch.states.tolist() == [[17.5, 1], [1234.25, 2], [-0.125, 3], [0.1, 4]]
    assert batch.next_states[[0, 1, 3]].tolist() == [[1234.25, 2], [-0.125, 3], [19, 5]]
    assert batch.actions[:, 0].tolist() == [0.5, 0.25, 1e-7, 3]
    assert (batch.costs[0], batch.terminals.tolist()) == (0.25, [False, False, True, False])


def read_text(tmp_path, content, **keys):
    (tmp_path / "log.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_batch(tmp_path / "log.csv", **(KEYS | keys))


SAVED = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf16 without a mark": CLEAN.encode("utf-16-be"),
    "cp1252": CLEAN.encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r"),
    "gzip": gzip.compress(CLEAN.encode()),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "thousands": CLEAN.replace(",", ";").replace(".", ",").replace("1234", "1.234"),
    "quoted commas": FRAME.astype(str).map(lambda cell: cell.replace(".", ",")).to_csv(index=False),
    "spaces": CLEAN.replace(",", " "),
    "aligned": FRAME.to_string(index=False, float_format=str),
    "savetxt": "# " + CLEAN.replace(",", "   "),
    "title": "Rig 3, run 7,,\nSample time,0.5\n\n" + CLEAN,
    "comments": '# a 2" pipe, at 3 bar\n' + CLEAN.replace("\n0.1", "\n# refilled, 3, 4, 5\n0.1"),
    "units": f"{HEADER}\ncm,l/s,%,-\n{BODY}",
    "some units": f"{HEADER}\n[cm],,,\n{BODY}",
    "blank rows": CLEAN.replace("\n", "\n\n,,,\n"),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "trailing under the header only": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "case and spaces": f" HÖHE , Flow,PUMP ,Stop\n{BODY.replace(',', ' , ')}",
    "flags": FRAME.astype({"stop": bool}).to_csv(index=False).replace("True", "TRUE"),
    "notes": FRAME.assign(note=["", 'a,\n"b"', "", "#1", ""]).to_csv(),
}


@pytest.mark.parametrize("form", SAVED)
def test_text_as_people_save_it(tmp_path, form):
    assert_clean(read_text(tmp_path, SAVED[form]))


def test_no_header(tmp_path):
    assert_clean(read_text(tmp_path, BODY, state=[0, 1], action=2, cost="(c0 - 18)^2", terminal=3))


@pytest.mark.parametrize("spelling", ["", "NA", "#N/A", "nan", "null", "-", "inf"])
def test_missing_values_drop_their_row_and_are_reported(tmp_path, spelling, caplog):
    batch = read_text(tmp_path, CLEAN.replace("1234.25", spelling))
    assert batch.states[:, 1].tolist() == [3, 4]
    assert "Dropped 1 of 5 rows" in caplog.text


@pytest.mark.parametrize(
    ("content", "keys", "cause"),
    [
        ("Title\n\n" + CLEAN.replace("0.25", "O.25"), {}, r"line 5 \(data row 2\), column 'pump': 'O.25'"),
        (CLEAN.replace("17.5", "high"), {}, r"line 2 .*'höhe'"),
        (CLEAN.replace("0.25", "0,25"), {}, "line 3 has 5 cells"),
        (CLEAN.replace(",", ";").replace("0.25", "0,25"), {}, "does not fit the decimal mark"),
        (f'{HEADER}\n"1,234",1,2,0\n"2,345",1,2,0\n', {}, "decimals or thousands"),
        (CLEAN.replace("0.25", '"0.25'), {}, "line 3 opens a quote"),
        (CLEAN, {"action": "pmup"}, "Did you mean 'pump'.*'höhe', 'flow'"),
        (CLEAN, {"action": "Pump (%)"}, "Did you mean 'pump'"),
        (CLEAN, {"action": 9}, "positions run from 0 to 3"),
        (CLEAN, {"terminal": "flow"}, "line 3 .*2 is no terminal flag"),
        (CLEAN, {"cost": "log(höhe)"}, "line 4 .*gives nan"),
        (CLEAN, {"reward": "flow"}, "both given"),
        (CLEAN, {"lags": 4}, "no transitions"),
        (CLEAN.replace("stop", "flow"), {"terminal": None}, "several columns are called 'flow'"),
        (HEADER, {}, "no rows"),
        ("", {}, "empty"),
        (b"\x80\x04\x95cos\nsystem", {}, "never unpickles"),
        (b"PAR1 and no more", {}, "export it again"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, content, keys, cause):
    with pytest.raises(InputError, match=cause):
        read_text(tmp_path, content, **keys)


def test_a_long_file_keeps_every_bit_and_finds_a_late_bad_cell(tmp_path):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(40_000, 3)), columns=["höhe", "flow", "pump"])
    text = frame.to_csv(index=False)
    assert np.array_equal(read_text(tmp_path, text, terminal=None).states, frame.to_numpy()[:-1, :2])
    assert read_text(tmp_path, text + "1.0,2\n", terminal=None).account.dropped == 1
    with pytest.raises(InputError, match="line 40002"):
        read_text(tmp_path, text + "1,x,2\n", terminal=None)


def write_workbook(path):
    with pd.ExcelWriter(path, engine="openpyxl") as book:
        pd.DataFrame({"about": [1, 2]}).to_excel(book, sheet_name="cover")
        FRAME.astype({"stop": bool}).to_excel(book, sheet_name="log", index=False, startrow=2, startcol=1)


def write_shards(path):
    path.mkdir()
    for number, rows in ((2, FRAME[:1]), (10, FRAME[1:])):
        rows.to_parquet(path / f"part-{number}.parquet")
    (path / "_SUCCESS").touch()


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("log.xlsx", write_workbook),
        ("log.parquet", FRAME.to_parquet),
        ("log.feather", FRAME.to_feather),
        ("shards", write_shards),
        ("log.jsonl", lambda path: FRAME.to_json(path, orient="records", lines=True)),
        ("log.npz", lambda path: np.savez(path, **FRAME, config=np.array({}))),
        ("log.npy", lambda path: np.save(path, FRAME.to_records())),
    ],
)
def test_other_formats(tmp_path, name, write):
    write(tmp_path / name)
    assert_clean(read_batch(tmp_path / name, **KEYS))


@pytest.mark.parametrize(
    "data", [FRAME, FRAME.convert_dtypes(), dict(FRAME), FRAME.to_dict("records"), pa.table(FRAME)]
)
def test_data_from_python(data):
    assert_clean(read_batch(data, **KEYS))


def test_a_bare_array():
    assert_clean(read_batch(FRAME.to_numpy(), state=np.arange(2), action=[2], cost="(c0-18)**2", terminal=3))
    assert_clean(read_batch(FRAME, **KEYS | {"state": FRAME.columns[:2]}))


def test_list_valued_columns(tmp_path):
    rows = [{"obs": [i, -i], "action": [i / 2], "info": {"r": 1.0}} for i in range(5)]
    rows[3]["obs"] = None
    pq.write_table(pa.Table.from_pylist(rows), tmp_path / "log.parquet")
    (tmp_path / "log.jsonl").write_text("\n".join(map(json.dumps, rows)))
    for source in (tmp_path / "log.parquet", tmp_path / "log.jsonl", pd.json_normalize(rows)):
        batch = read_batch(source, reward="obs[1] + info.r")
        assert (batch.next_states.tolist(), batch.costs.tolist()) == ([[1, -1], [2, -2]], [-1, 0])
    rows[1]["obs"] = [1]
    with pytest.raises(InputError, match=r"row 2.*'obs'.*1 values"):
        read_batch(rows, cost="info.r")


@pytest.mark.parametrize("name", ["d3rlpy2.h5", "minari_hdf5-v0", "minari_arrow-v0", "minari_arrow-v0/data"])
def test_files_written_by_the_real_libraries(name):
    batch = read_batch(ROOT / "tests/samples/formats" / name)
    clock = np.array([0, 1, 100, 200, 201] if "d3" in name else [0, 1, 2, 100, 200, 201])
    assert np.array_equal(np.column_stack([batch.states, batch.actions]), np.column_stack([clock, -clock, clock + 0.5]))
    assert np.array_equal(batch.costs, -clock - 0.25)
    assert clock[batch.terminals].tolist() == [100, 201]
    assert np.array_equal(batch.next_states[~batch.terminals, 0], clock[~batch.terminals] + 1)
    assert batch.starts[:, 0].tolist() == [0, 100, 200]


@pytest.mark.parametrize(
    ("path", "keys", "count"),
    [
        ("pendulum-random/pendulum_random_v1.1.0.h5", {}, 99_000),
        ("pendulum-expert/expert_pendulum.npz", {}, 19_900),
        ("minari-door", {}, 6_729),
        ("tclab/data.txt", {"state": [3, 4, 5], "action": [1, 2], "cost": "`temperature 1 (degC)`", "time": 0}, 598),
        ("cascaded-tanks/dataBenchmark.csv", {"state": "yEst", "action": "uEst", "cost": "yEst"}, 1_023),
        ("dfki-pendulum/data_measured.csv", {"state": [1, 2], "action": 3, "cost": "cos(position)", "time": 0}, 3_999),
    ],
)
def test_the_public_logs(logs, path, keys, count):
    assert len(read_batch(logs / path, **keys)) == count


class Trap:
    def __reduce__(self):
        return pytest.fail, ("unpickled",)


def test_a_needed_pickle_is_refused_by_name(tmp_path):
    np.savez(tmp_path / "log.npz", observations=np.array([Trap()] * 2), actions=[1, 2], rewards=[1, 2])
    with pytest.raises(InputError, match="'observations' is pickled"):
        read_batch(tmp_path / "log.npz")


def test_small_files_that_would_expand_past_the_limits(tmp_path, monkeypatch):
    with h5py.File(tmp_path / "log.h5", "w") as file, zipfile.ZipFile(tmp_path / "log.npz", "w") as archive:
        for name in ("observations", "actions", "rewards"):
            file.create_dataset(name, (10**11,), float, chunks=True)
            with archive.open(f"{name}.npy", "w") as member:
                np.lib.format.write_array_header_1_0(
                    member, {"descr": "<f8", "fortran_order": False, "shape": (10**11,)}
                )
    (tmp_path / "line.gz").write_bytes(gzip.compress(b"1" * 3_000_000))
    (tmp_path / "rows.gz").write_bytes(gzip.compress(b"1,2,3\n" * 2000))
    pd.DataFrame(np.zeros((2000, 3)), columns=list("abc")).to_parquet(tmp_path / "log.parquet")
    monkeypatch.setattr(limits, "MAX_ROWS", 1000)
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match="over the limit"):
            read_batch(path)


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    write_workbook(tmp_path / "log.xlsx")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(InputError, match=r"stitchrl\[excel\]"):
        read_batch(tmp_path / "log.xlsx", **KEYS)


def columns_in(path):
    with ExitStack() as stack:
        table = open_table(path, Hints(), stack)
        return {name: values.tolist() for name, values in table.load(table.names, []).numbers.items()}


def write_mat73(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["#refs#/a"] = np.zeros((1, 9))
        for name, value in pd.json_normalize(variables, sep="/").iloc[0].items():
            file[name] = np.atleast_2d(value).T
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


@pytest.mark.parametrize("write", [savemat, lambda *given: savemat(*given, do_compression=True), write_mat73])
def test_matlab(tmp_path, write):
    ramp, matrix = np.arange(5.0), np.arange(10.0).reshape(5, 2)
    write(tmp_path / "log.mat", {"row": ramp, "x": matrix, "wide": matrix.T, "dt": 0.1, "run": {"u": ramp[:, None]}})
    expected = {"row": ramp.tolist(), "x": matrix.tolist(), "wide": matrix.tolist(), "run.u": ramp.tolist()}
    assert columns_in(tmp_path / "log.mat") == expected
    write(tmp_path / "log.mat", {"data": matrix, "dt": 0.1})
    assert columns_in(tmp_path / "log.mat") == {"c0": [0, 2, 4, 6, 8], "c1": [1, 3, 5, 7, 9]}
    write(tmp_path / "log.mat", {"dt": 0.1})
    with pytest.raises(InputError, match="no vectors"):
        columns_in(tmp_path / "log.mat")


def test_a_matlab_struct_is_measured_before_it_is_loaded(tmp_path, monkeypatch):
    savemat(tmp_path / "log.mat", {"run": {"u": np.zeros(10_000)}}, do_compression=True)
    monkeypatch.setattr(limits.check_bytes, "__defaults__", (50_000,))
    with pytest.raises(InputError, match="over the limit"):
        columns_in(tmp_path / "log.mat")


@pytest.mark.parametrize("indent", [None, 1])
@pytest.mark.parametrize(
    "document",
    [
        FRAME.to_dict("records"),
        FRAME.to_dict("list") | {"rig": 3},
        {"rig": 3, "tags": ["a"], "result": {"rows": FRAME.to_dict("records")}},
        FRAME.to_dict("split"),
        FRAME.to_dict(),
    ],
)
def test_json_documents(tmp_path, document, indent):
    (tmp_path / "log.json").write_text(json.dumps(document, indent=indent))
    found = columns_in(tmp_path / "log.json")
    assert {name: found[name] for name in FRAME} == FRAME.to_dict("list")


def test_json_on_one_long_line_or_cut_short(tmp_path):
    content = json.dumps([{"temp": i, "heat": -i} for i in range(80_000)])
    (tmp_path / "log.json").write_text(content)
    assert columns_in(tmp_path / "log.json")["temp"] == list(range(80_000))
    (tmp_path / "log.json").write_text(content[:500])
    with pytest.raises(InputError, match="cut short"):
        columns_in(tmp_path / "log.json")
    (tmp_path / "log.json").write_text('{"temp": 1}\n{"temp": 2}\n{"temp": 3')
    assert columns_in(tmp_path / "log.json") == {"temp": [1, 2]}


@pytest.mark.parametrize("count", [1, 3])
def test_rllib_batches(tmp_path, count):
    batch = {"obs": [[0, 1], [2, 3]], "new_obs": [[2, 3], [4, 5]], "actions": [0.5, 1], "rewards": [1, 2]}
    batch |= {"eps_id": [7, 7], "terminateds": [False, True]}
    (tmp_path / "log.json").write_text((json.dumps(batch | {"type": "SampleBatch"}) + "\n") * count)
    assert columns_in(tmp_path / "log.json") == {name: values * count for name, values in batch.items()}
    (tmp_path / "log.json").write_text(
        (json.dumps(batch | {"obs": base64.b64encode(bytes(48)).decode()}) + "\n") * count
    )
    with pytest.raises(InputError, match=r"'obs' is encoded.*never unpickled.*output_compress_columns"):
        columns_in(tmp_path / "log.json")


def test_an_old_workbook(tmp_path):
    book = xlwt.Workbook()
    book.add_sheet("cover").write(0, 0, "Rig 3")
    sheet, as_date = book.add_sheet("log"), xlwt.easyxf(num_format_str="yyyy-mm-dd hh:mm")
    for column, name in enumerate(["time", 4001]):
        sheet.write(0, column, name)
    for row in (1, 2, 3):
        sheet.write(row, 0, datetime(2025, 3, 4, 8, row), as_date)
    sheet.write(1, 1, 20.5)
    sheet.row(2).set_cell_error(1, "#DIV/0!")
    sheet.write(3, 1, 21)
    book.save(tmp_path / "log.xls")
    loaded = open_table(tmp_path / "log.xls", Hints(), ExitStack()).load(["4001"], ["time"])
    assert loaded.labels["time"].to_pylist() == [f"2025-03-04 08:0{row}:00" for row in (1, 2, 3)]
    assert np.array_equal(loaded.numbers["4001"], [20.5, np.nan, 21], equal_nan=True)


@pytest.mark.parametrize(
    ("part", "others"),
    [
        ("episode_0/observations/_index_{}", {"episode_0/rewards": [1, 2]}),
        ("observations_0_{}", {"rewards_0": [1, 2, 3], "terminated_0": True, "num_episodes": 1}),
    ],
)
def test_long_tuples_keep_their_order(tmp_path, part, others):
    with h5py.File(tmp_path / "log.h5", "w") as file:
        file.update(others | {part.format(i): [i] * 3 for i in range(12)})
    found = columns_in(tmp_path / "log.h5")
    assert [values[0] for name, values in found.items() if name.startswith("observations")] == list(range(12))


def test_hdf5_groups_that_link_in_circles(tmp_path):
    with h5py.File(tmp_path / "log.h5", "w") as file:
        file.update({"temp": [1, 2], "run/heat": [3, 4]})
        for i in range(60):
            file[f"run/self{i}"], file[f"run/up{i}"], file[f"top{i}"] = file["run"], file["/"], file["/"]
    assert columns_in(tmp_path / "log.h5") == {"run.heat": [3, 4], "temp": [1, 2]}
