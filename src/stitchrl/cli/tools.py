"""Subcommands that run no job."""

import os
import sys
from argparse import ArgumentParser, Namespace

from stitchrl.outputs import store


def run_tool(arguments: list[str]) -> int:
    parser = ArgumentParser(prog="stitchrl")
    tools = parser.add_subparsers(required=True)

    ui = tools.add_parser("ui", description="Start the MLflow UI on 127.0.0.1.")
    ui.add_argument("--uri", default=store.DEFAULT_URI, help="the tracking store (default: %(default)s)")
    ui.add_argument("--port", type=int, default=store.UI_PORT)
    ui.set_defaults(tool=_ui)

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
