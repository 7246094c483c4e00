"""Subcommands that run no job."""

import os
import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path
from tempfile import TemporaryDirectory

from stitchrl.core.errors import whole
from stitchrl.outputs import store


def run_tool(arguments: list[str]) -> int:
    parser = ArgumentParser(prog="stitchrl")
    tools = parser.add_subparsers(required=True)

    ui = tools.add_parser("ui", description="Start the MLflow UI on 127.0.0.1.")
    ui.add_argument("--uri", default=store.DEFAULT_URI, help="the tracking store (default: %(default)s)")
    ui.add_argument("--port", type=int, default=store.UI_PORT)
    ui.set_defaults(tool=_ui)

    compare = tools.add_parser("compare", description="Build one report for earlier sweeps, from the tracking store.")
    compare.add_argument("sweeps", nargs="*", help="their names (default: the latest)")
    compare.add_argument("--last", type=int, default=5, help="how many of the latest (default: %(default)s)")
    compare.add_argument("--list", action="store_true", help="only list the sweeps")
    compare.add_argument("--uri", default=store.DEFAULT_URI, help="the tracking store (default: %(default)s)")
    compare.add_argument("--out", type=Path, default=Path("outputs/compare"), help="(default: %(default)s)")
    compare.set_defaults(tool=_compare)

    flags = parser.parse_args(arguments)
    flags.tool(flags)
    return 0


def _ui(flags: Namespace) -> None:
    store.check_store(flags.uri)
    store.create_database(flags.uri)
    # One worker and no job runner: a third of the start-up time and a sixth of the memory.
    light = {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    environment = store.ENVIRONMENT | light | os.environ | {"MLFLOW_BACKEND_STORE_URI": flags.uri}
    print(f"MLflow UI: http://127.0.0.1:{flags.port}/#/experiments?workflowType=machine_learning", flush=True)
    command = ["-m", "mlflow", "ui", "--host", "127.0.0.1", "--port", str(flags.port), "--workers", "1"]
    os.execve(sys.executable, [sys.executable, *command], environment)


def _compare(flags: Namespace) -> None:
    from stitchrl.outputs.compare import Archive
    from stitchrl.outputs.summary import aligned, settings_of, table_of
    from stitchrl.outputs.sweep_report import write_report

    archive = Archive(flags.uri)
    if flags.list:
        print(aligned(archive.listing()))
        return
    candidates = [name for name, runs in archive.sweeps.items() if len(runs) > 1] or list(archive.sweeps)
    names = flags.sweeps or candidates[-whole("--last", flags.last) :]
    with TemporaryDirectory() as downloads:
        jobs = archive.jobs(names, Path(downloads))
        *_, report = write_report(flags.out, f"Sweeps {', '.join(names)}", jobs)
        print(aligned(table_of(settings_of(jobs))))
    print(f"Report of {', '.join(names)}: {report.resolve()}")
