"""Runs exported code on rows of (measurements, manual flag, manual actions).

Each runner gives rows of (actions, is_holding, is_outside_log).
"""

import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from lark import Lark

from stitchrl.policies import export_policy

STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wshadow", "-Wconversion", "-Werror", "-O2"]
PARSER = Lark((Path(__file__).parent / "structured_text.lark").read_text(), parser="lalr")
STANDARD_FUNCTIONS = set("ABS SQRT EXP LN LOG SIN COS TAN ASIN ACOS ATAN EXPT SEL LIMIT".split())  # noqa: SIM905
STANDARD_FUNCTIONS |= {"LINT_TO_LREAL", "LREAL_TO_LINT"}

C_DRIVER = """
#include <stdio.h>
#include "loop.h"
int main(void) {
    double row[LOOP_MEASUREMENTS + 1 + LOOP_ACTIONS], out[LOOP_ACTIONS + 2], *by_hand = row + LOOP_MEASUREMENTS + 1;
    loop_state state;
    loop_init(&state);
    for (int t = 0; fread(row, sizeof row, 1, stdin); t++) {
        if (row[LOOP_MEASUREMENTS] != 0 && t == 0) loop_track(&state, by_hand);
        loop_step(&state, row, out);
        out[LOOP_ACTIONS] = state.is_holding;
        out[LOOP_ACTIONS + 1] = state.is_outside_log;
        if (row[LOOP_MEASUREMENTS] != 0) loop_track(&state, by_hand);
        for (int i = 0; i < LOOP_ACTIONS && row[LOOP_MEASUREMENTS] != 0; i++) out[i] = by_hand[i];
        fwrite(out, sizeof out, 1, stdout);
    }
    return 0;
}
"""
PLC_DRIVER = """
#include <stdio.h>
#include "iec_std_lib.h"
TIME __CURRENT_TIME;
BOOL __DEBUG;
#include "POUS.h"
#include "POUS.c"
int main(void) {{
    static {data} block;
    double row[{inputs}], out[{outputs}];
    LOOP_init__(&block, 0);
    while (fread(row, sizeof row, 1, stdin)) {{
        {reading}
        LOOP_body__(&block);
        {writing}
        fwrite(out, sizeof out, 1, stdout);
    }}
    return 0;
}}
"""


def in_python(policy, rows):
    controller, width, outputs = policy.controller(), len(policy.schema.inputs), []
    applied = rows[0, width + 1 :] if rows[0, width] else None
    for row in rows:
        action = controller(row[:width], applied)
        applied = row[width + 1 :] if row[width] else None
        outputs.append([*(action if applied is None else applied), controller.is_holding, bool(controller.outside_log)])
    return np.array(outputs)


def _piped(program, rows):
    output = subprocess.run([program], input=rows.tobytes(), capture_output=True, check=True).stdout
    return np.frombuffer(output).reshape(len(rows), -1)


def in_c(policy, rows, folder):
    export_policy(policy, folder / "loop.c")
    (folder / "main.c").write_text(C_DRIVER)
    subprocess.run(["cc", *STRICT, "loop.c", "main.c", "-lm", "-o", "in_c"], cwd=folder, check=True)
    return _piped(folder / "in_c", rows)


def parsed_block(path):
    """The names in each section, once it is checked that all are distinct and that nothing else is used."""
    tree = PARSER.parse(path.read_text())
    sections = {
        str(section.children[0]): [str(declaration.children[0]) for declaration in section.children[1:]]
        for section in tree.find_data("section")
    }
    names = [str(tree.children[0]), *(name for section in sections.values() for name in section)]
    assert len({name.upper() for name in names}) == len(names)
    assert {str(variable.children[0]) for variable in tree.find_data("variable")} <= set(names)
    assert {str(call.children[0]) for call in tree.find_data("call")} <= STANDARD_FUNCTIONS
    return sections


def matiec():
    """The folder of a built matiec, which compiles Structured Text to C."""
    if not (program := shutil.which("iec2c", path=os.environ.get("MATIEC"))):
        pytest.skip("MATIEC does not name the folder of a built matiec")
    return Path(program).resolve().parent


def compile_block(path):
    subprocess.run([matiec() / "iec2c", "-I", matiec() / "lib", path.name], cwd=path.parent, check=True)


def on_a_plc(policy, rows, folder):
    (path,) = export_policy(policy, folder / "loop.st")
    compile_block(path)
    inputs, outputs = (parsed_block(path)[section] for section in ("VAR_INPUT", "VAR_OUTPUT"))
    driver = PLC_DRIVER.format(
        data="LOOP_data__" if "LOOP_data__" in (folder / "POUS.h").read_text() else "LOOP",
        inputs=len(inputs),
        outputs=len(outputs),
        reading=" ".join(f"block.{name.upper()}.value = row[{i}];" for i, name in enumerate(inputs)),
        writing=" ".join(f"out[{i}] = block.{name.upper()}.value;" for i, name in enumerate(outputs)),
    )
    (folder / "plc.c").write_text(driver)
    subprocess.run(["cc", "-w", "-I", matiec() / "lib/C", "plc.c", "-lm", "-o", "plc"], cwd=folder, check=True)
    return _piped(folder / "plc", rows)
