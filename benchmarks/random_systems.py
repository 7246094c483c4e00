"""Random systems and their logs, with the true cost of any policy. It shares no estimate with the recipe.

A plant moves by x' = x + rate · flow(x, u) + pushes, in units where states and actions are of order one. The log shows
it in arbitrary units. Thresholds are set on TUNING_FAMILIES, and figures are reported on REPORTED_FAMILIES.
"""

import math
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.linalg import solve_discrete_are

from stitchrl import Batch
from stitchrl.core.arrays import Array, evenly

Flow = Callable[[Array, Array], Array]  # of the plant's state, and of the force that the actions put on each state
Control = Callable[[Array], Array]

BEHAVIOURS = ("random", "noisy expert", "deterministic")
MOST_STATES, MOST_ACTIONS = 12, 3
FEWEST_ROWS, MANY_ROWS, MOST_ROWS = 300, 30_000, 100_000
LARGE_SHARE = 0.06  # of the logs have over MANY_ROWS: they take most of the time
TROUBLE_SHARE = 0.2  # of the logs have each trouble, so that about half have none
OUTSIDE_SHARE = 0.25  # of the logs have a target, and as many have weather
EPISODIC_SHARE = 0.6  # of the logs without terminals
EPISODE_STEPS = (50, 100, 200)

WALL = 6.0  # stops every state; only a slow plant under a long push, or a bad policy, gets there
START_SPREAD = 0.6  # about the spread that random actions cause
TARGET_STEPS = 60  # between a target's jumps, on average: time to settle
WEATHER_MEMORY = 0.95  # correlation from step to step
WEATHER_FORCE, CAUSE_FORCE = 0.3, 0.4  # against an action's 1, so that an action can mostly cancel them
COST_FLOOR = 0.01  # of every step, so that a share of the cost is always defined
PEAK_WIDTH = 0.02  # of a peaked cost: far narrower than the gaps between logged rows
TERMINAL_QUANTILE = 0.99  # of the behaviour's errors, so that some episodes fail and some do not
TERMINAL_STEPS = 400  # a failure costs as much as this many usual steps, so that failing early does not pay
PILOT_RUNS, PILOT_STEPS = 64, 100  # to size those two
SETTLING_STEPS = 300  # to find where a constant action leads

COVERING_ROWS = 500  # and twice as many for every two dimensions of (x, u)
COVERING_DITHER = 0.2  # a tenth of the action's range
LITTLE_SENSOR_NOISE = 0.03  # a twentieth of a state's spread

MANY_EPISODES = 30  # from which the recipe's claim is about their first states alone
TRUE_RUNS = 2_000  # with common random numbers, these put a share within about 0.01
EFFORTS = (0.03, 0.3, 3.0)  # weights of the action in the regulators that the reference starts from
TUNING_ROUNDS, CANDIDATES, ELITE, TUNING_RUNS, TUNING_STEPS = 10, 24, 6, 32, 100  # what half a second affords

# A situation is a row of the plant's states, their sensors' errors, and these.
TARGET, WEATHER, CAUSE = -3, -2, -1


def _coupling(size: int, rng: Generator) -> Array:
    """A random matrix that stretches no vector."""
    matrix = rng.normal(size=(size, size))
    return matrix / np.linalg.norm(matrix, 2)


def _springs(size: int, rng: Generator, restoring: Callable[[Array], Array]) -> Flow:
    """Coupled masses: the positions, then the speeds. An odd state out is a speed with only drag."""
    masses = size // 2
    stiffness, drag, links = (
        rng.uniform(0.4, 1, masses),
        rng.uniform(0.6, 1.1, size - masses),
        _coupling(masses + 1, rng),
    )
    links = 0.1 * (links + links.T)[:masses, :masses]

    def flow(x: Array, force: Array) -> Array:
        positions, speeds = x[..., :masses], x[..., masses:]
        accelerations = force[..., masses:] - drag * speeds
        accelerations[..., :masses] -= stiffness * (restoring(positions) + positions @ links)
        return np.concatenate([speeds[..., :masses], accelerations], axis=-1)

    return flow


def _dense(size: int, rng: Generator) -> Flow:
    matrix = 0.7 * _coupling(size, rng) - 0.8 * np.eye(size)
    return lambda x, force: x @ matrix + force


def _lags(size: int, rng: Generator) -> Flow:
    speeds = rng.uniform(0.4, 1.2, size)
    matrix = (0.6 * np.eye(size, k=1) - np.eye(size)) * speeds
    return lambda x, force: x @ matrix + speeds * force


def _saturating(size: int, rng: Generator) -> Flow:
    matrix = 2 * _coupling(size, rng)
    return lambda x, force: 0.7 * np.tanh(x @ matrix) - x + np.tanh(1.5 * force)


def _pendulums(size: int, rng: Generator) -> Flow:
    return _springs(size, rng, lambda angles: 0.6 * np.sin(2 * angles) + 0.4 * angles)


def _bilinear(size: int, rng: Generator) -> Flow:
    matrix, gains = 0.4 * _coupling(size, rng) - np.eye(size), rng.uniform(-0.4, 0.4, size)
    return lambda x, force: x @ matrix + force * (1 + gains * x)


def _oscillators(size: int, rng: Generator) -> Flow:
    return _springs(size, rng, lambda positions: positions)


def _diffusion(size: int, rng: Generator) -> Flow:
    links = np.triu(rng.uniform(size=(size, size)) ** 3, 1) * 2 / size
    links = links + links.T
    matrix = links - np.diag(links.sum(axis=0) + rng.uniform(0.3, 0.8, size))
    return lambda x, force: x @ matrix + force


def _tanks(size: int, rng: Generator) -> Flow:
    """Each drains partly into the next by Torricelli's law, and is empty at -1.5."""
    matrix = rng.uniform(1.5, 2.5, (size, 1)) * (0.5 * np.eye(size, k=1) - np.eye(size))
    return lambda x, force: (np.sqrt(np.maximum(x + 1.5, 0)) - math.sqrt(1.5)) @ matrix + force


def _double_wells(size: int, rng: Generator) -> Flow:
    matrix, depth = 0.3 * _coupling(size, rng), rng.uniform(-0.2, 0.4, size)
    # The cubic pull levels off, or a step from far out would overshoot.
    return lambda x, force: x @ matrix + depth * x - 1.5 * x**3 / (2 + x**2) + force


def _friction(size: int, rng: Generator) -> Flow:
    """Dry friction, and a dead zone in the drive."""
    matrix, slack = 0.4 * _coupling(size, rng) - 0.5 * np.eye(size), rng.uniform(0.05, 0.25, size)
    return lambda x, force: x @ matrix - 0.15 * np.tanh(8 * x) + 1.3 * (force - np.clip(force, -slack, slack))


FLOWS: dict[str, Callable[[int, Generator], Flow]] = {
    "dense": _dense,
    "lags": _lags,
    "saturating": _saturating,
    "pendulums": _pendulums,
    "bilinear": _bilinear,
    "oscillators": _oscillators,
    "diffusion": _diffusion,
    "tanks": _tanks,
    "double wells": _double_wells,
    "friction": _friction,
}
TUNING_FAMILIES = ("dense", "lags", "saturating", "pendulums", "bilinear")  # the first two of each are linear
REPORTED_FAMILIES = ("oscillators", "diffusion", "tanks", "double wells", "friction")


class Description(NamedTuple):
    """What was drawn before any step was simulated."""

    seed: int
    family: str
    states: int  # the logged ones, `outside` included
    actions: int
    rows: int
    episode_steps: int | None  # None for one long run
    behaviour: str
    dither: float  # the standard deviation of the action's own random part
    cost_kind: str  # "smooth" or "peaked"
    outside: tuple[str, ...]  # the last columns, which no action affects: "target", "weather"
    troubles: tuple[str, ...]  # "terminals", "hidden cause", "sensor noise"
    sensor_noise: float

    @property
    def is_well_covered(self) -> bool:
        return (
            self.rows >= COVERING_ROWS * 2 ** ((self.states + self.actions) / 2)
            and self.dither >= COVERING_DITHER
            and "hidden cause" not in self.troubles
            and self.sensor_noise <= LITTLE_SENSOR_NOISE
        )


@dataclass(frozen=True)
class World:
    """A plant, its surroundings, sensors and cost. Situations are (..., m, width); leading axes share their luck."""

    flow: Flow
    rate: float
    drive: Array  # (dim u, size): the force of each action
    pushes: Array  # (2, size): the force of the weather and of the hidden cause
    process_noise: float
    sensor_noise: float
    cause_memory: float
    rest: Array  # a constant action that holds the goal
    goal: Array
    goal_shift: Array  # for a unit of the target
    weights: Array  # of each state's error
    effort: float  # the weight of the squared action
    is_peaked: bool
    shown: list[int]  # TARGET and WEATHER, where the log has them
    units: Array
    zeros: Array
    limit: float = math.inf  # an error of the first state beyond it is terminal
    penalty: float = 0.0

    @property
    def size(self) -> int:
        return len(self.goal)

    def begin(self, count: int, rng: Generator) -> Array:
        errors = rng.normal(0, START_SPREAD, (count, self.size))
        errors[:, 0] = errors[:, 0].clip(-0.7 * self.limit, 0.7 * self.limit)
        sensors = rng.normal(0, self.sensor_noise, errors.shape)
        return np.column_stack([self.goal + errors, sensors, rng.uniform(-1, 1, count), rng.normal(size=(count, 2))])

    def sense(self, situations: Array) -> Array:
        """What a controller can know, in the plant's own units."""
        measured = situations[..., : self.size] + situations[..., self.size : TARGET]
        return np.concatenate([measured, situations[..., self.shown]], axis=-1)

    def observe(self, situations: Array) -> Array:
        """The same in the log's units."""
        return self.zeros + self.units * self.sense(situations)

    def move(self, x: Array, force: Array) -> Array:
        return x + self.rate * self.flow(x, force)

    def step(self, situations: Array, actions: Array, rng: Generator) -> tuple[Array, Array, Array]:
        """The next situations, the costs and the terminals. What it draws depends only on m."""
        size, count, actions = self.size, situations.shape[-2], actions.clip(-1, 1)
        luck, (jump, target) = rng.standard_normal((count, 2 * size + 2)), rng.random((2, count))
        x = self.move(situations[..., :size], actions @ self.drive + situations[..., WEATHER:] @ self.pushes)
        x = (x + self.process_noise * luck[:, :size]).clip(-WALL, WALL)
        after = np.empty_like(situations)
        after[..., :size], after[..., size:TARGET] = x, self.sensor_noise * luck[:, size:WEATHER]
        after[..., TARGET] = np.where(jump < 1 / TARGET_STEPS, 2 * target - 1, situations[..., TARGET])
        for column, memory in ((WEATHER, WEATHER_MEMORY), (CAUSE, self.cause_memory)):
            after[..., column] = memory * situations[..., column] + math.sqrt(1 - memory**2) * luck[:, column]
        errors = x - self.goal - situations[..., TARGET, None] * self.goal_shift
        misses = np.log1p(np.abs(errors) / PEAK_WIDTH) if self.is_peaked else errors**2
        failed = np.abs(x[..., 0] - self.goal[0]) > self.limit
        costs = COST_FLOOR + misses @ self.weights + self.effort * (actions**2).mean(axis=-1) + self.penalty * failed
        return after, costs, failed

    def returns(self, control: Control, situations: Array, horizon: int, gamma: float, rng: Generator) -> Array:
        """The discounted cost of each run, under a `control` that is given whole situations."""
        total, alive = np.zeros(situations.shape[:-1]), np.ones(situations.shape[:-1], bool)
        for t in range(horizon):
            situations, costs, failed = self.step(situations, control(situations), rng)
            total += gamma**t * costs * alive
            alive &= ~failed
        return total

    def regulator(self, effort: float) -> Array:
        """The LQR of the plant linearised at its goal, as weights (dim x + 1, dim u) on what is sensed and on 1."""
        nudge, force, actions = 0.1, self.rest @ self.drive, len(self.rest)  # wide enough to see past dry friction
        steps, goals = nudge * np.eye(self.size), np.tile(self.goal, (actions, 1))
        forces = np.tile(force, (self.size, 1))
        a = (self.move(self.goal + steps, forces) - self.move(self.goal - steps, forces)).T / (2 * nudge)
        b = (self.move(goals, force + self.drive / 2) - self.move(goals, force - self.drive / 2)).T
        # Shrunk until stable, so that a solution exists even where the actions cannot reach a state.
        a = a / max(1, 1.01 * np.abs(np.linalg.eigvals(a)).max())
        r = effort * np.eye(actions) / actions
        p = solve_discrete_are(a, b, np.diag(self.weights), r)
        gain = np.linalg.solve(r + b.T @ p @ b, b.T @ p @ a).T
        outside = {TARGET: self.goal_shift @ gain, WEATHER: -self.pushes[0] @ np.linalg.pinv(self.drive)}
        return np.vstack([-gain, *(outside[column] for column in self.shown), self.rest + self.goal @ gain])

    def affine(self, weights: Array) -> Control:
        return lambda situations: self.sense(situations) @ weights[..., :-1, :] + weights[..., -1:, :]


class Behaviour(NamedTuple):
    feedback: Control
    dither: float
    is_uniform: bool
    reaction: Array  # of each action to the hidden cause

    def control(self, rng: Generator) -> Control:
        def act(situations: Array) -> Array:
            actions = self.feedback(situations) + situations[:, CAUSE, None] * self.reaction
            noise = rng.uniform(-1, 1, actions.shape) if self.is_uniform else rng.normal(0, self.dither, actions.shape)
            return (actions + noise).clip(-1, 1)

        return act


@dataclass(frozen=True)
class Case:
    """A log, and the truth about it. The description's fields can be read from the case too."""

    description: Description
    batch: Batch
    world: World
    logger: Behaviour
    situations: Array  # behind each logged row
    starts: Array  # the situations from which true costs are taken

    def __getattr__(self, name: str) -> object:
        if name == "description":  # not yet set, while a copy is being made
            raise AttributeError(name)
        return getattr(self.description, name)

    def true_cost(self, policy: Callable[[Array], Array], horizon: int, gamma: float) -> float:
        """Of a policy from logged states (m, dim x) to actions. It sees them through the same sensors."""
        return self._cost(lambda now: np.reshape(policy(self.world.observe(now)), (len(now), -1)), horizon, gamma)

    def behaviour_cost(self, horizon: int, gamma: float) -> float:
        return self._cost(self.logger.control(np.random.default_rng([self.description.seed, 2])), horizon, gamma)

    def reference_cost(self, horizon: int, gamma: float) -> float:
        """Of an affine policy that the cross-entropy method tunes on the simulator, and that is scored on new luck."""
        world, rng = self.world, np.random.default_rng([self.description.seed, 3])
        regulators = np.array([world.regulator(effort) for effort in EFFORTS])

        def ranked(candidates: Array) -> Array:
            starts = np.tile(rng.choice(self.starts, TUNING_RUNS), (len(candidates), 1, 1))
            costs = world.returns(world.affine(candidates), starts, min(horizon, TUNING_STEPS), gamma, rng)
            return candidates[np.argsort(costs.mean(axis=1))]

        first = tuned = ranked(regulators)[0]
        spread = np.full(tuned.shape, 0.3)
        for _ in range(TUNING_ROUNDS):
            elite = ranked(rng.normal(tuned, spread, (CANDIDATES, *tuned.shape)))[:ELITE]
            tuned, spread = elite.mean(axis=0), (spread + elite.std(axis=0)) / 2
        return self._cost(world.affine(ranked(np.array([first, tuned]))[0]), horizon, gamma)

    def _cost(self, control: Control, horizon: int, gamma: float) -> float:
        same_luck = np.random.default_rng([self.description.seed, 1])
        return float(self.world.returns(control, self.starts, horizon, gamma, same_luck).mean())


def case(seed: int, families: Sequence[str]) -> Case:
    return case_of(describe(seed, families))


def describe(seed: int, families: Sequence[str]) -> Description:
    """Families and behaviours take turns, so that few seeds already hold every pair."""
    family, behaviour = families[seed % len(families)], BEHAVIOURS[seed // len(families) % len(BEHAVIOURS)]
    rng = _stream(seed, family, "description")
    states = int(_log_uniform(1, MOST_STATES + 1, rng))
    outside = tuple(name for name in ("target", "weather") if rng.random() < OUTSIDE_SHARE)[: states - 1]
    actions = int(rng.integers(1, min(MOST_ACTIONS, states - len(outside)) + 1))
    span = (MANY_ROWS, MOST_ROWS) if rng.random() < LARGE_SHARE else (FEWEST_ROWS, MANY_ROWS)
    rows = round(_log_uniform(*span, rng))
    troubles = tuple(name for name in ("terminals", "hidden cause", "sensor noise") if rng.random() < TROUBLE_SHARE)
    is_episodic = rng.random() < EPISODIC_SHARE or "terminals" in troubles
    steps = int(rng.choice(EPISODE_STEPS)) if is_episodic else None
    dither = {"random": 3**-0.5, "noisy expert": _log_uniform(0.1, 0.6, rng), "deterministic": 0.0}[behaviour]
    cost_kind = ("smooth", "peaked")[rng.integers(2)]
    noise = _log_uniform(0.01, 0.3, rng) if "sensor noise" in troubles else 0.0
    return Description(
        seed, family, states, actions, rows, steps, behaviour, dither, cost_kind, outside, troubles, noise
    )


def case_of(description: Description) -> Case:
    rng = _stream(description.seed, description.family, "system")
    world = _world(description, rng)
    logger = _behaviour(description, world, rng)
    if "terminals" in description.troubles:
        world = _with_terminals(world, logger, rng)
    before, actions, costs, after, failed, ages = _record(
        world, logger, description.rows, description.episode_steps, rng
    )
    firsts = before[ages == 0]
    starts = world.observe(firsts) if len(firsts) > 1 else None
    batch = Batch(world.observe(before), actions, costs, world.observe(after), failed, starts=starts)
    return Case(description, batch, world, logger, before, _claimed_starts(firsts, before))


def _stream(seed: int, *names: str) -> Generator:
    return np.random.default_rng([seed, *(zlib.crc32(name.encode()) for name in names)])


def _log_uniform(low: float, high: float, rng: Generator) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def _world(description: Description, rng: Generator) -> World:
    size, actions = description.states - len(description.outside), description.actions
    flow, rate = FLOWS[description.family](size, rng), rng.uniform(0.12, 0.35)
    drive = rng.normal(size=(actions, size))
    drive *= rng.uniform(0.7, 1.4, size) / np.linalg.norm(drive, axis=0)

    def settled(action: Array) -> Array:
        x = np.zeros(size)
        for _ in range(SETTLING_STEPS):
            x = (x + rate * flow(x, action @ drive)).clip(-WALL, WALL)
        return x

    # Goals are where a constant action leads, and pushes are along the drive, so that the actions can do something.
    rest, shift = rng.uniform(-0.3, 0.3, (2, actions))
    weather, cause = rng.choice([-1, 1], (2, actions)) @ drive / math.sqrt(actions)
    has_target, has_weather = "target" in description.outside, "weather" in description.outside
    has_cause = "hidden cause" in description.troubles
    units = 10 ** rng.uniform(-1, 1, description.states)
    return World(
        flow=flow,
        rate=rate,
        drive=drive,
        pushes=np.array([WEATHER_FORCE * has_weather * weather, CAUSE_FORCE * has_cause * cause]),
        process_noise=_log_uniform(0.01, 0.12, rng),
        sensor_noise=description.sensor_noise,
        cause_memory=float(rng.choice([0.0, 0.5, 0.9])),
        rest=rest,
        goal=settled(rest),
        goal_shift=has_target * (settled(rest + shift) - settled(rest - shift)) / 2,
        weights=rng.dirichlet(np.ones(size)),
        effort=_log_uniform(0.01, 0.2, rng),
        is_peaked=description.cost_kind == "peaked",
        shown=[TARGET] * has_target + [WEATHER] * has_weather,
        units=units,
        zeros=units * rng.normal(0, 2, description.states),
    )


def _behaviour(description: Description, world: World, rng: Generator) -> Behaviour:
    """An expert is a regulator that is more or less timid and off centre, so that some leave little to gain."""
    is_random, sloppiness = description.behaviour == "random", rng.uniform()
    weights = world.regulator(_log_uniform(0.1, 3, rng))
    weights = (1 - 0.7 * sloppiness) * weights + 0.15 * sloppiness * rng.normal(size=weights.shape)
    # Mostly the operator leans against the hidden push, which makes the action look weaker than it is.
    lean = rng.choice([-1, -1, 1]) * rng.uniform(0.5, 1.2)
    reaction = lean * world.pushes[1] @ np.linalg.pinv(world.drive)
    return Behaviour(world.affine(0 * weights if is_random else weights), description.dither, is_random, reaction)


def _with_terminals(world: World, logger: Behaviour, rng: Generator) -> World:
    _, _, costs, after, _, _ = _record(world, logger, PILOT_RUNS * PILOT_STEPS, PILOT_STEPS, rng)
    limit = np.quantile(np.abs(after[:, 0] - world.goal[0]), TERMINAL_QUANTILE)
    return replace(world, limit=float(limit), penalty=TERMINAL_STEPS * float(costs.mean()))


def _record(world: World, logger: Behaviour, rows: int, episode_steps: int | None, rng: Generator) -> list[Array]:
    """Row by row: the situation, action, cost, next situation, whether it is terminal, and the episode's age."""
    steps, control, parts = episode_steps or rows, logger.control(rng), []
    while sum(len(part[0]) for part in parts) < rows:
        count, records = math.ceil(rows / steps), []
        situations, alive = world.begin(count, rng), np.ones(count, bool)
        for age in range(steps):
            actions = control(situations)
            after, costs, failed = world.step(situations, actions, rng)
            records.append((alive, situations, actions, costs, after, failed, np.full(count, age)))
            situations, alive = after, alive & ~failed
        kept, *columns = (np.array(column).swapaxes(0, 1) for column in zip(*records, strict=True))
        parts.append([column[kept] for column in columns])
    return [np.concatenate(column)[:rows] for column in zip(*parts, strict=True)]


def _claimed_starts(firsts: Array, logged: Array) -> Array:
    """As in the recipe's claim: many episodes' first states, or else logged states and the held-out third of those."""
    weight = len(firsts) // 3 / MANY_EPISODES
    count = TRUE_RUNS if len(firsts) >= MANY_EPISODES else round(TRUE_RUNS * weight / (1 + weight))
    return np.vstack([firsts[evenly(count, len(firsts))], logged[evenly(TRUE_RUNS - count, len(logged))]])
