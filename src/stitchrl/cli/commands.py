"""Subcommands that run no job."""

import os
import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path
from tempfile import TemporaryDirectory

from stitchrl.core.errors import InputError, whole
from stitchrl.core.files import write_whole
from stitchrl.core.secrets import redact
from stitchrl.core.system import become
from stitchrl.core.text import aligned, printable
from stitchrl.tracking import store

STORE_HELP = f"the tracking store (default: MLFLOW_TRACKING_URI, or else {store.DEFAULT_URI})"


def run_command(arguments: list[str]) -> int:
    parser = ArgumentParser(prog="stitchrl")
    tools = parser.add_subparsers(required=True)

    ui = tools.add_parser("ui", description="Start the MLflow UI on 127.0.0.1.")
    ui.add_argument("--uri", default=store.default_uri(), help=STORE_HELP)
    ui.add_argument("--port", type=int, default=store.UI_PORT)
    ui.set_defaults(tool=_ui)

    compare = tools.add_parser("compare", description="Build one report for earlier sweeps, from the tracking store.")
    compare.add_argument("sweeps", nargs="*", help="their names (default: the latest)")
    compare.add_argument("--last", type=int, default=5, help="how many of the latest (default: %(default)s)")
    compare.add_argument("--list", action="store_true", help="only list the sweeps")
    compare.add_argument("--uri", default=store.default_uri(), help=STORE_HELP)
    compare.add_argument("--out", type=Path, default=Path("outputs/compare"), help="(default: %(default)s)")
    compare.set_defaults(tool=_compare)

    export = tools.add_parser("export", description="Write a saved policy as C, Structured Text, XML or ONNX.")
    export.add_argument("policy", type=Path, help="a policy.json")
    export.add_argument(
        "out", type=Path, nargs="?", help="NAME.c, NAME.st, NAME.xml or NAME.onnx (default: policy.onnx beside it)"
    )
    export.add_argument("--single-precision", action="store_true", help="C in float, and Structured Text in REAL")
    export.set_defaults(tool=_export)

    generate = tools.add_parser("generate", description="Write the CSV log of a run of a built-in system.")
    generate.add_argument("system", choices=["loop", "unit", "tanks", "cartpole", "pendulum"])
    generate.add_argument("out", type=Path)
    generate.add_argument("--rows", type=int, help="(default: 3,000 for a loop or a unit, or else 20,000)")
    generate.add_argument("--seed", type=int, default=0)
    generate.add_argument("--plant", default="lag", help="a loop's kind of plant (default: %(default)s)")
    generate.add_argument("--tuning", default="sluggish", help="sluggish (the default), decent or oscillating")
    generate.add_argument("--steady", action="store_true", help="never move the loop's set point")
    generate.add_argument(
        "--retuned", type=Path, metavar="POLICY", help="a later day of the unit, with TIC101 so tuned"
    )
    generate.set_defaults(tool=_generate)

    inspect = tools.add_parser("inspect", description="List a log's tags and problems, and suggest a command to run.")
    inspect.add_argument("log", type=Path)
    inspect.add_argument("keys", nargs="*", help="any dataset keys, such as dataset.state=TT1")
    inspect.set_defaults(tool=_inspect)

    verify = tools.add_parser("verify", description="Say whether a change of tuning helped.")
    verify.add_argument("before", help="a log from before the change, or one that holds the change")
    verify.add_argument(
        "rest",
        nargs="*",
        metavar="AFTER KEY=VALUE",
        help="a log from after it, a retuning's keys, block.previous, and earlier=FOLDER",
    )
    add_loop_flags(verify)
    verify.set_defaults(tool=_verify)

    # A flag may stand between a command's keys, which only its own parser can allow.
    flags = tools.choices[arguments[0]].parse_intermixed_args(arguments[1:])
    flags.tool(flags)
    return 0


def add_loop_flags(parser: ArgumentParser) -> None:
    parser.add_argument("--loop", metavar="NAME", help="the loop to take, where the log has several")
    parser.add_argument("--loops", type=Path, metavar="LIST", help="a loop list with its tags, limits and block")


def _ui(flags: Namespace) -> None:
    if str(flags.uri).startswith("http"):
        raise InputError(f"{redact(flags.uri)} is a server, which has its own UI. Open it, or give --uri")
    store.check_store(flags.uri)
    store.create_database(flags.uri)
    # One worker and no job runner: a third of the start-up time and a sixth of the memory.
    light = {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    environment = store.ENVIRONMENT | light | os.environ | {"MLFLOW_BACKEND_STORE_URI": flags.uri}
    print(f"MLflow UI: http://127.0.0.1:{flags.port}/#/experiments?workflowType=machine_learning", flush=True)
    command = ["-m", "mlflow", "ui", "--host", "127.0.0.1", "--port", str(flags.port), "--workers", "1"]
    become([sys.executable, *command], environment)


def _compare(flags: Namespace) -> None:
    from stitchrl.reports.survey_comparison import survey_comparison, write_comparison
    from stitchrl.reports.sweep import write_report
    from stitchrl.results.summary import settings_of, table_notes, table_of
    from stitchrl.tracking.archive import Archive

    archive = Archive(flags.uri)
    if flags.list:
        print(aligned(archive.listing()))
        return
    candidates = [name for name, runs in archive.sweeps.items() if len(runs) > 1] or list(archive.sweeps)
    candidates = [name for name in candidates if archive.is_survey(name) == archive.is_survey(candidates[-1])]
    names = flags.sweeps or candidates[-whole("--last", flags.last) :]
    with TemporaryDirectory() as downloads:
        jobs = archive.jobs(names, Path(downloads))
        if len(set(map(archive.is_survey, names))) > 1:
            raise InputError("a survey can be compared only with other surveys. --list shows what there is")
        if archive.is_survey(names[0]):
            table = survey_comparison(jobs)
            report = write_comparison(flags.out, f"Surveys {', '.join(names)}", table)
            print(aligned(table))
        else:
            *_, report = write_report(flags.out, f"Sweeps {', '.join(names)}", jobs)
            settings = settings_of(jobs)
            print(aligned(table_of(settings)), *table_notes(settings), sep="\n")
    print(f"Report of {', '.join(names)}: {report.resolve()}")


def _export(flags: Namespace) -> None:
    from stitchrl.policies import export_policy, load_policy
    from stitchrl.policies.export.heading import warning_for

    policy = load_policy(flags.policy)
    out = flags.out or flags.policy.with_suffix(".onnx")
    written = export_policy(policy, out, single_precision=flags.single_precision)
    print(f"Wrote {' and '.join(map(str, written))}")
    if warning := warning_for(policy):
        print(
            f"warning: {warning}",
            *(f"  ! {printable(text)}" for text in policy.origin.objections),
            sep="\n",
            file=sys.stderr,
        )
    elif policy.origin.is_unchecked:
        print("warning:", *policy.origin.caveats, file=sys.stderr)


def _inspect(flags: Namespace) -> None:
    from stitchrl.cli.inspect_log import inspect_log

    inspect_log(flags.log, flags.keys)


def _verify(flags: Namespace) -> None:
    from stitchrl.cli.verify import verify_logs

    verify_logs([flags.before, *flags.rest], flags.loop, flags.loops)


def _tuning_in(path: Path) -> tuple[float, float, float]:
    """Kp, Ki and Kd."""
    from stitchrl.policies import PIDPolicy, load_policy

    if not isinstance(policy := load_policy(path), PIDPolicy) or policy.action_dim != 1:
        raise InputError(f"{path} is not the PID of one loop. Give the policy.json of a retuning")
    gains = policy.gains(period=1.0)
    return gains.kp.item(), gains.ki.item(), gains.kd.item()


def _generate(flags: Namespace) -> None:
    import numpy as np

    from stitchrl.data.systems.example_logs import example_log, example_loop, example_unit

    if flags.out.exists():
        raise InputError(f"{flags.out} exists. Remove it, or give another name")
    if flags.retuned and flags.system != "unit":
        raise InputError("--retuned is for `generate unit`. A single loop takes --tuning")
    rng = np.random.default_rng(whole("--seed", flags.seed, 0))
    if flags.system == "loop":
        rows = whole("--rows", 3_000 if flags.rows is None else flags.rows, 100, 10**7)
        columns = example_loop(flags.plant, flags.tuning, rows, rng, steps=not flags.steady)
    elif flags.system == "unit":
        rows = whole("--rows", 3_000 if flags.rows is None else flags.rows, 100, 10**5)
        columns = example_unit(rows, rng, flags.retuned and _tuning_in(flags.retuned))
    else:
        columns = example_log(flags.system, whole("--rows", 20_000 if flags.rows is None else flags.rows), rng)
    cells = [column if column.dtype.kind == "U" else np.char.mod("%.8g", column * 1.0) for column in columns.values()]
    write_whole(flags.out, "\n".join([",".join(columns), *map(",".join, zip(*cells, strict=True)), ""]))
    contents = f"{len(columns) - 1} tags" if flags.system == "unit" else ", ".join(columns)
    print(f"Wrote {len(cells[0]):,} rows of {contents} to {flags.out}")
