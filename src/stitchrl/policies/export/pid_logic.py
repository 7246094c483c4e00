"""An exported PID, with its tuning as constants in the log's unit of time."""

from stitchrl.policies.export.logic import Logic
from stitchrl.policies.pid import PIDPolicy

_TUNING = {
    "kp": ("KP", "proportional gain"),
    "ki": ("KI", "integral gain, Kc / Ti"),
    "kd": ("KD", "derivative gain, Kc * Td"),
    "setpoint_weight": ("WEIGHT_P", "of the set point in the proportional term"),
    "derivative_weight": ("WEIGHT_D", "of the set point in the derivative term"),
    "filter_time": ("FILTER", "time constant of the derivative's filter"),
}


class PIDLogic(Logic):
    policy: PIDPolicy

    def act(self, readings: dict[str, str]) -> None:
        self.code.constant("PERIOD", self.policy.period, "the time between calls")
        for loop in range(self.policy.action_dim):
            self._loop(loop, readings)
        self.code.assign(self.is_started, self.code.TRUE)

    def follow(self, action: int, applied: str) -> None:
        code, (integral, unlimited) = self.code, self._memory(action)
        with code.when(f"{applied} {code.UNEQUAL} {self.actions[action]}"):
            code.assign(integral, f"{integral} + ({applied} - {unlimited})")
            code.assign(unlimited, applied)

    def _memory(self, loop: int) -> tuple[str, str]:
        code, tag = self.code, self.action_tags[loop]
        integral = code.remembered(f"integral_{tag}", note="the integral term")
        return integral, code.remembered(f"unlimited_{tag}", note="the last action before its limits")

    def _loop(self, loop: int, readings: dict[str, str]) -> None:
        code, tag, schema, action = self.code, self.action_tags[loop], self.schema, self.actions[loop]
        own = {key: values[loop] for key, values in self.policy.parameters.items()}
        own["filter_time"] = max(own["filter_time"], 0.0)
        kp, ki, kd, weight_p, weight_d, lag = (
            code.constant(f"{name}_{tag}", own[key], note) for key, (name, note) in _TUNING.items()
        )
        measured, target = readings[schema.state[loop]], schema.setpoint[loop]
        target = readings[target] if isinstance(target, str) else code.constant(f"SETPOINT_{tag}", target)
        integral, unlimited = self._memory(loop)
        derivative = code.remembered(f"derivative_{tag}", note="the derivative term")
        watched_before = code.remembered(f"watched_{tag}", note="what the derivative last saw")
        watched, others, change = map(code.local, ("watched", "other_terms", "integral_change"))

        code.comment(f"{schema.action[loop]}: the filtered derivative term.")
        code.assign(watched, f"{weight_d} * {target} - {measured}")
        with code.when(self.is_started):
            kick = f"{kd} * ({watched} - {watched_before})"
            code.assign(derivative, f"({code.joined('+', [f'{lag} * {derivative}', kick])}) / ({lag} + PERIOD)")
        code.assign(watched_before, watched)

        code.comment("Every term but the integral.")
        terms = [f"{kp} * ({weight_p} * {target} - {measured})", derivative]
        for number, (column, gain) in enumerate(zip(schema.disturbance, own["feedforward"], strict=True), 1):
            terms.append(
                f"{code.constant(f'FORWARD{number}_{tag}', gain, f'feed-forward from {column}')} * {readings[column]}"
            )
        code.assign(others, code.joined("+", terms))

        code.comment("The integral term. It stops at the limits, and its first value gives no bump.")
        with code.when(self.is_started):
            code.assign(change, f"{ki} * PERIOD * ({target} - {measured})")
            if bounds := self.bounds(loop):
                rooms = code.local("room_below"), code.local("room_above")
                for room, end, symbol in zip(rooms, bounds, "<>", strict=True):
                    code.assign(room, f"{end} - ({others} + {integral})")
                    code.assign(room, code.select(f"{room} {symbol} 0.0", room, "0.0"))
                self.clip(change, *rooms)
            code.assign(integral, f"{integral} + {change}")
        with code.when(code.negation(self.is_started)):
            code.assign(integral, f"{action} - {others}")

        code.comment("The action, within its limits.")
        code.assign(unlimited, f"{others} + {integral}")
        code.assign(action, unlimited)
        self.limit(loop, action)
