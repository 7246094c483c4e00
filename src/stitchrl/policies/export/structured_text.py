"""A policy as one IEC 61131-3 function block in Structured Text, which calls only standard functions."""

import re
import textwrap
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from stitchrl.policies.base import Policy
from stitchrl.policies.export.heading import HOLDING, described, heading
from stitchrl.policies.export.identifiers import comment_text, unit_name
from stitchrl.policies.export.language import INDENT, LONGEST_LINE, Constant, Language, Variable
from stitchrl.policies.export.logic import Logic
from stitchrl.policies.export.pid_logic import PIDLogic
from stitchrl.policies.export.state_logic import StateLogic

_TYPES = {"real": "LREAL", "flag": "BOOL", "index": "DINT"}
_FLAGS = ("is_holding", "is_outside_log")  # outputs, after the actions
# The standard's keywords, types, functions and function blocks, none of which can name a block.
_RESERVED = re.compile(
    r"""(END_)?(ACTION|CASE|CLASS|CONFIGURATION|FOR|FUNCTION|FUNCTION_BLOCK|IF|INTERFACE|METHOD|NAMESPACE|PROGRAM|REPEAT
    |RESOURCE|STEP|STRUCT|TRANSITION|TYPE|VAR|WHILE)|VAR_\w+|ANY(_\w+)?|\w*_TO_\w+|TO_\w+|\w+_(TIME|DT|TOD)|CT(U|D|UD)(_\w+)?
    |(SAFE)?(U?[SDL]?INT|L?REAL|BOOL|BYTE|[DL]?WORD|W?STRING|W?CHAR|L?TIME|L?DATE|L?TOD|L?DT|TIME_OF_DAY|DATE_AND_TIME)
    |ABS|SQRT|LN|LOG|EXP|EXPT|A?(SIN|COS|TAN)|ATAN2|ADD|MUL|SUB|DIV|MOD|MOVE|TRUNC|SH[LR]|RO[LR]|AND|OR|XOR|NOT|SEL|MAX|MIN
    |LIMIT|MUX|GT|GE|EQ|LE|LT|NE|LEN|LEFT|RIGHT|MID|CONCAT|INSERT|DELETE|REPLACE|FIND|SR|RS|SEMA|[RF]_TRIG|TP|TON|TOF|RTC
    |PID|RAMP|INTEGRAL|DERIVATIVE|HYSTERESIS|ARRAY|AT|BY|CONSTANT|CONTINUE|DO|ELSE|ELSIF|EN|ENO|EXIT|FALSE|TRUE|FROM|OF|ON
    |INITIAL_STEP|(NON_)?RETAIN|RETURN|TASK|THEN|TO|UNTIL|WITH|[RF]_EDGE|READ_(ONLY|WRITE)|PRIORITY|INTERVAL|SINGLE|NULL
    |REF|THIS|SUPER|(LD|ST|AND|OR|XOR)N?|(JMP|CAL|RET)(CN?)?|[SR]1?|CLK|CU|CD|PV|IN|PT""",
    re.VERBOSE | re.IGNORECASE,
)


class StructuredText(Language):
    AND, OR, EQUAL, UNEQUAL, TRUE, FALSE = "AND", "OR", "=", "<>", "TRUE", "FALSE"
    functions = {
        name: name.upper() + "({})" for name in ("abs", "sqrt", "exp", "sin", "cos", "tan", "asin", "acos", "atan")
    } | {
        "log": "LN({})",
        "log10": "LOG({})",
        "pow": "EXPT({}, {})",
        # Makers round a half differently, which `floor` then mends. A larger number is whole already.
        "nearby whole": "SEL(ABS({0}) < 4.0E15, {0}, LINT_TO_LREAL(LREAL_TO_LINT(LIMIT(-4.0E15, {0}, 4.0E15))))",
    }

    def number(self, value: float) -> str:
        digits, _, power = repr(float(value)).partition("e")
        return digits + ".0" * ("." not in digits) + (f"E{int(power)}" if power else "")

    def select(self, test: str, yes: str, no: str) -> str:
        return f"SEL({test}, {no}, {yes})"

    def negation(self, test: str) -> str:
        return f"NOT {test}" if test.isidentifier() else f"NOT ({test})"

    def is_finite(self, value: str) -> str:
        return f"{value} - {value} = 0.0"  # the standard has no such test, and this fails for NaN and infinity alone

    def element(self, array: str, *indices: Any) -> str:
        return f"{array}[{', '.join(map(str, indices))}]"

    def remark(self, text: str) -> str:
        return f"(* {comment_text(text)} *)"

    def assign(self, target: str, value: str) -> None:
        self.write(f"{target} := {value};")

    def when(self, test: str) -> AbstractContextManager[None]:
        return self.block(f"IF {test} THEN", "END_IF;")

    def each(self, index: str, count: int) -> AbstractContextManager[None]:
        self.local(index, "index")
        if count == 1:  # matiec, which open PLCs are built on, skips a loop from 0 to 0
            self.assign(index, "0")
            return nullcontext()
        return self.block(f"FOR {index} := 0 TO {count - 1} DO", "END_FOR;")

    def declaration(self, name: str, variable: Variable, first: float | None = None) -> str:
        kind = _array_of(_TYPES[variable.kind], (variable.length,) if variable.length else ())
        given = "" if first is None else f" := {self.number(first)}"
        return self.noted(f"{INDENT}{name} : {kind}{given};", variable.note)

    def definition(self, name: str, constant: Constant) -> str:
        values = constant.values
        rows = [", ".join(map(self.number, row)) for row in values.reshape(-1, values.shape[-1] if values.ndim else 1)]
        lines = [
            line
            for row in ",\n".join(rows).splitlines()
            for line in textwrap.wrap(row, LONGEST_LINE, break_on_hyphens=False)
        ]
        given = "[" + "".join(f"\n{INDENT * 2}{line}" for line in lines) + "]" if values.ndim else rows[0]
        return self.noted(f"{INDENT}{name} : {_array_of('LREAL', values.shape)} := {given};", constant.note)


def _array_of(kind: str, shape: tuple[int, ...]) -> str:
    return f"ARRAY [{', '.join(f'0..{length - 1}' for length in shape)}] OF {kind}" if shape else kind


def function_block(policy: Policy, stem: str) -> str:
    code = StructuredText()
    logic = (PIDLogic if policy.family == "pid" else StateLogic)(policy, code)
    inputs, outputs = list(logic.inputs.values()), [f"out_{tag}" for tag in logic.action_tags]
    by_hand = [f"manual_{tag}" for tag in logic.action_tags]
    _write_body(logic, code, outputs, by_hand)

    def columns(variables: list[str], names: list[str]) -> dict[str, Variable]:
        return {own: Variable("real", note=described(policy, name)) for own, name in zip(variables, names, strict=True)}

    manual = {"manual": Variable("flag", note="while it is TRUE, the values below pass to the outputs")}
    manual |= {name: Variable("real", note="the action in manual") for name in by_hand}
    sections = [
        ("VAR_INPUT", columns(inputs, policy.schema.inputs) | manual),
        ("VAR_OUTPUT", columns(outputs, policy.schema.action) | {flag: code.memory[flag] for flag in _FLAGS}),
        ("VAR", {name: variable for name, variable in code.memory.items() if name not in _FLAGS} | code.locals),
    ]
    name, taken = unit_name(stem), [*code.constants, *(name for _, variables in sections for name in variables)]
    if _RESERVED.fullmatch(name) or name.upper() in map(str.upper, taken):
        name = f"FB_{name.upper().replace('_TO_', '_')}_block"
    title = [
        *heading(policy, inputs, outputs),
        HOLDING,
        "Start it in manual at the present action: it then takes over without a bump.",
    ]
    lines = ["(*", *(f"  {comment_text(line)}".rstrip() for line in title), "*)", f"FUNCTION_BLOCK {name}"]
    for section, variables in sections:
        lines += [
            section,
            *(code.declaration(*pair, logic.first_values.get(pair[0])) for pair in variables.items()),
            "END_VAR",
        ]
    lines += ["VAR CONSTANT", *(code.definition(*pair) for pair in code.constants.items()), "END_VAR", ""]
    return "\n".join([*lines, *code.lines, "END_FUNCTION_BLOCK", ""])


def _write_body(logic: Logic, code: StructuredText, outputs: list[str], by_hand: list[str]) -> None:
    code.comment("A start in manual gives the first action. x - x = 0.0 holds only if x is finite.")
    with code.when(f"manual AND NOT {logic.is_started}"):
        logic.track(by_hand)
    logic.step()
    for output, action in zip(outputs, logic.actions, strict=True):
        code.assign(output, action)
    code.comment("In manual it follows the operator, so that it can go on from there without a bump.")
    with code.when("manual"):
        logic.track(by_hand)
        for output, value in zip(outputs, by_hand, strict=True):
            with code.when(code.is_finite(value)):
                code.assign(output, value)
