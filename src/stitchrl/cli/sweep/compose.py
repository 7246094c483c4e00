"""Turns the command line into jobs.

Hydra's own sweeper composes every job's config twice, which takes longer than the paper's searches.
Here Hydra composes each setting once, and the seeds share it.
"""

import json
import re
import shlex
import sys
from argparse import Namespace
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import yaml
from hydra import version
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra._internal.hydra import Hydra
from hydra._internal.utils import create_automatic_config_search_path, get_args_parser
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from stitchrl.cli.advice import several_values, unknown_key
from stitchrl.cli.quoting import mended, quoted
from stitchrl.core.defaults import CONF
from stitchrl.core.errors import InputError, nearest_hint, whole
from stitchrl.core.files import write_whole
from stitchrl.core.secrets import redact
from stitchrl.results.job import LOGISTICS, Job, key_of

_BASIC_LAUNCHER = "hydra._internal.core_plugins.basic_launcher.BasicLauncher"


@dataclass
class SweepPlan:
    jobs: list[Job]
    root: Path
    is_sweep: bool
    arguments: list[str]  # without credentials, like everything here but `tracking`
    tracking: dict[str, Any]
    snapshots: dict[Path, Any]  # the YAML files that Hydra would write
    launch: Any  # runs a task function through the Hydra launcher that the user chose, if any

    @property
    def resume_command(self) -> str:
        key = "hydra.sweep.dir" if self.is_sweep else "hydra.run.dir"
        kept = [argument for argument in self.arguments if key_of(argument) != key]
        program = "python -m src.main" if sys.argv[0].endswith("main.py") else "stitchrl"
        return f"{program} {shlex.join([*kept, f'{key}={quoted(str(self.root))}'])}"

    def write_snapshots(self) -> None:
        dumper = getattr(yaml, "CSafeDumper", yaml.SafeDumper)
        for path, content in self.snapshots.items():
            if not path.exists():
                write_whole(path, yaml.dump(content, Dumper=dumper, sort_keys=False, allow_unicode=True))


def compose_sweep(arguments: list[str]) -> SweepPlan | None:
    """The jobs to run, or None once a flag such as --help has been answered."""
    parser = get_args_parser()
    parser.prog = "stitchrl"
    flags = parser.parse_intermixed_args(arguments)
    composer = _Composer(flags)
    try:
        if flags.help or flags.hydra_help or flags.cfg or flags.info or flags.shell_completion:
            composer.answer(parser)
            return None
        return composer.plan([redact(argument) for argument in arguments])
    except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
        raise InputError(composer.explain(error)) from None


class _Composer:
    def __init__(self, flags: Namespace) -> None:
        version.setbase("1.3")
        GlobalHydra.instance().clear()
        self.flags, self.name = flags, flags.config_name or "config"
        main_dir = Path(flags.config_path or CONF).resolve()
        search_path = create_automatic_config_search_path(None, None, str(main_dir))
        sys.path.append(str(Path.cwd()))  # for the user's own `_target_`s
        if flags.config_dir:
            extra = Path(flags.config_dir).resolve()
            if not extra.is_dir():
                raise InputError(f"--config-dir {flags.config_dir} is not a folder")
            search_path.prepend("command-line", f"file://{extra}", SearchPathQuery(provider="schema"))
            sys.path.append(str(extra))
        self.hydra = Hydra.create_main_hydra2(task_name="stitchrl", config_search_path=search_path)
        # The URI bypasses Hydra, which would copy it into its files and messages.
        uris = [o.partition("=")[2] for o in flags.overrides if key_of(o) == "tracking.uri" and "://" in o]
        self.uri = uris[-1].strip("'\"") if uris else None
        self.overrides = [self._public(override) for override in flags.overrides]
        self._composed: dict[tuple[str, ...], DictConfig] = {}

    def _public(self, override: str) -> str:
        if self.uri and key_of(override) == "tracking.uri":
            return f"tracking.uri={quoted(redact(self.uri))}"
        return mended(override)

    def answer(self, parser: Any) -> None:
        flags, hydra = self.flags, self.hydra
        flags.overrides = self.overrides
        if flags.help:
            hydra.app_help(self.name, parser, flags)
        elif flags.hydra_help:
            hydra.hydra_help(self.name, parser, flags)
        elif flags.cfg:
            hydra.show_cfg(self.name, self.overrides, flags.cfg, flags.package, flags.resolve)
        elif flags.info:
            hydra.show_info(flags.info, self.name, self.overrides)
        else:
            hydra.shell_completion(self.name, self.overrides)

    def plan(self, arguments: list[str]) -> SweepPlan:
        combinations = self._expand(self.overrides)
        first = self._compose(combinations[0])
        is_sweep = self.flags.multirun or first.hydra.mode == RunMode.MULTIRUN
        if not is_sweep and len(combinations) > 1:
            swept = [a for a, b in zip(combinations[0], combinations[-1], strict=True) if a != b]
            key = key_of(swept[0]) if swept else "a key"
            raise InputError(several_values(key, next((o for o in self.flags.overrides if key_of(o) == key), "")))
        if not first.hydra.sweeper._target_.endswith(".BasicSweeper"):
            raise InputError("stitchrl plans its sweeps ahead, so hydra/sweeper must stay basic")
        if is_sweep and first.hydra.sweeper.params:
            preset = [f"{key}={value}" for key, value in first.hydra.sweeper.params.items()]
            combinations = self._expand(preset + self.overrides)
        _apply_seed(first, combinations[0])
        root = Path(first.hydra.sweep.dir if is_sweep else first.hydra.run.dir).resolve()
        tracking = _resolved(first.tracking)
        tracking["uri"] = self.uri or tracking["uri"]

        jobs: list[Job] = []
        snapshots: dict[Path, Any] = {}
        hydra_nodes: dict[int, Any] = {}
        for number, overrides in enumerate(combinations):
            composed = self._compose(overrides)
            if id(composed) not in hydra_nodes:
                hydra_nodes[id(composed)] = _without_secrets(OmegaConf.to_container(composed.hydra, enum_to_str=True))
            job = _job(composed, number, overrides, root, is_sweep)
            jobs.append(job)
            snapshots |= _snapshots(job, hydra_nodes[id(composed)], is_sweep)
        if len({job.folder for job in jobs}) < len(jobs):
            raise InputError("several jobs would share one folder. Make hydra.sweep.subdir differ between them")
        if is_sweep:
            whole_sweep = next(iter(hydra_nodes.values())) | {"overrides": {"task": self.overrides}}
            snapshots[root / "multirun.yaml"] = {"hydra": whole_sweep} | jobs[0].config
        launch = self._launcher(first, root, tracking["uri"]) if is_sweep else None
        return SweepPlan(jobs, root, is_sweep, arguments, tracking, snapshots, launch)

    def _launcher(self, composed: DictConfig, root: Path, uri: str | None) -> Any:
        chosen = any(key_of(override) == "hydra/launcher" for override in self.overrides)
        if not chosen and composed.hydra.launcher._target_ == _BASIC_LAUNCHER:
            return None
        fixed = {"hydra.sweep.dir": str(root)} | ({"tracking.uri": redact(uri)} if uri else {})
        overrides = [override for override in self.overrides if key_of(override) not in fixed]
        overrides += [f"{key}={quoted(value)}" for key, value in fixed.items()]
        return lambda task: self.hydra.multirun(self.name, task, overrides, with_log_configuration=False)

    def _expand(self, overrides: list[str]) -> list[list[str]]:
        parsed = OverridesParser.create(self.hydra.config_loader).parse_overrides(overrides)
        for override in parsed:
            if override.is_sweep_override():
                if override.key_or_group.startswith(LOGISTICS):
                    raise InputError(f"{override.key_or_group} cannot be swept. Give it one value")
                if not override.is_discrete_sweep() or not any(True for _ in override.sweep_string_iterator()):
                    raise InputError(f"{override.input_line} has no values to sweep. Use a list or a range")
        return BasicSweeper.split_arguments(parsed, None)[0]

    def _compose(self, overrides: list[str]) -> DictConfig:
        shared = tuple(override for override in overrides if not override.startswith("seed="))
        if shared not in self._composed:
            composed = self.hydra.config_loader.load_configuration(self.name, list(shared), RunMode.RUN)
            if self._composed:  # so that ${now:…} is one moment for the whole sweep
                OmegaConf.copy_cache(next(iter(self._composed.values())), composed)
            self._composed[shared] = composed
        return self._composed[shared]

    def explain(self, error: Exception) -> str:
        message = str(error).strip()
        if isinstance(error, OverrideParseException):
            key = key_of(error.override)
            if "=" not in error.override:
                return f"{key!r} is not KEY=VALUE. See stitchrl --help"
            return f"cannot parse {error.override}. Quote a value with special characters: \"{key}='…'\""
        if isinstance(error, MissingConfigException) and "submitit" in str(error.missing_cfg_file):
            return "this launcher needs submitit. Install the extra: pip install 'stitchrl[slurm]'"
        if isinstance(error, MissingConfigException) and error.options and error.missing_cfg_file:
            group, _, option = error.missing_cfg_file.rpartition("/")
            hint = nearest_hint(option, error.options)
            return f"{group} has no option {option!r}. It has {', '.join(error.options)}.{hint}"
        if unknown := re.match(r"Could not override '([^']+)'", message):
            return self._explain_unknown(unknown[1])
        cause = f": {str(error.__cause__).splitlines()[0]}" if error.__cause__ else ""
        return " ".join(message.splitlines()[:2]) + cause

    def _explain_unknown(self, key: str) -> str:
        groups = self.hydra.config_loader.list_groups("")
        choices = self._expand([override for override in self.overrides if key_of(override) in groups])[0]
        known = [*flatten(_resolved(self._compose(choices), resolve=False)), *groups]
        return unknown_key(key, known)


def _apply_seed(composed: DictConfig, overrides: list[str]) -> None:
    for override in overrides:
        if override.startswith("seed="):
            text = override.removeprefix("seed=")
            composed.seed = int(text) if re.fullmatch(r"-?\d+", text) else text


def _job(composed: DictConfig, number: int, overrides: list[str], root: Path, is_sweep: bool) -> Job:
    _apply_seed(composed, overrides)
    hydra = composed.hydra
    overrides = [redact(override) for override in overrides if not key_of(override).startswith("hydra")]
    hydra.job.num = hydra.job.id = number
    naming = hydra.job.config.override_dirname
    named = sorted(override for override in overrides if key_of(override) not in naming.exclude_keys)
    hydra.job.override_dirname = naming.item_sep.join(o.replace("=", naming.kv_sep, 1) for o in named)
    folder = root / str(hydra.sweep.subdir) if is_sweep else root
    if "${hydra:" in str(_resolved(composed, resolve=False)):
        hydra.runtime.output_dir = str(folder)
        HydraConfig.instance().set_config(composed)
        OmegaConf.set_readonly(hydra, False)
    config = _without_secrets(_resolved(composed))
    config["seed"] = whole("seed", config["seed"], low=0)
    choices = {group: option for group, option in hydra.runtime.choices.items() if option}
    parameters = {k: v for k, v in (flatten(config) | choices).items() if not k.startswith(LOGISTICS)}
    return Job(number, folder, overrides, parameters, config)


def _snapshots(job: Job, hydra: dict[str, Any], is_sweep: bool) -> dict[Path, Any]:
    if hydra["output_subdir"] is None:
        return {}
    own = hydra | {
        "mode": "MULTIRUN" if is_sweep else "RUN",
        "job": hydra["job"] | {"num": job.number, "id": str(job.number)},
        "runtime": hydra["runtime"] | {"output_dir": str(job.folder)},
        "overrides": hydra["overrides"] | {"task": job.overrides},
    }
    files = {"config.yaml": job.config, "hydra.yaml": {"hydra": own}, "overrides.yaml": job.overrides}
    return {job.folder / hydra["output_subdir"] / name: content for name, content in files.items()}


def _resolved(composed: DictConfig, resolve: bool = True) -> dict[str, Any]:
    """The config without Hydra's own node, as plain values."""
    found = {}
    for key, value in composed.items_ex(resolve, [key for key in composed if key != "hydra"]):  # type: ignore[misc]
        is_node = OmegaConf.is_config(value)
        found[key] = OmegaConf.to_container(value, resolve=resolve, throw_on_missing=resolve) if is_node else value
    return cast(dict[str, Any], found)


def _without_secrets(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_secrets(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_without_secrets(item) for item in value]
    return redact(value) if isinstance(value, str) else value


def flatten(node: dict[str, Any], prefix: str = "") -> dict[str, str]:
    flat: dict[str, str] = {}
    for key, value in node.items():
        if isinstance(value, dict):
            flat |= flatten(value, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
    return flat
