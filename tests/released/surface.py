"""Describes what programs can be written against. To record a release, run this in a checkout of it:

python tests/released/surface.py > tests/samples/released/COMMIT.json
"""

import inspect
import json
import pkgutil
import sys
from contextlib import suppress
from functools import cache
from importlib import import_module
from pathlib import Path

PACKAGES = ["", ".data", ".data.systems", ".estimators", ".policies", ".search"]
# What the docs name outside any __all__.
DOCUMENTED = [
    "estimators.stitch.stitch",
    "estimators.neighbours.nearest",
    "estimators.geometry.Geometry",
    "search.perturbations.Probes",
    "search.perturbations.SPSAHessian",
    "search.perturbations.SFHessian",
    "search.newton.floored_solve",
]


def arguments_of(function):
    """[name, kind, default] for each; a default that is no plain value is given by its type."""

    def default(value):
        if value is inspect.Parameter.empty:
            return "required"
        return repr(value) if isinstance(value, str | float | int | None) else type(value).__name__

    parameters = inspect.signature(getattr(function, "py_func", function)).parameters.values()
    return [[parameter.name, parameter.kind.name, default(parameter.default)] for parameter in parameters]


def describe(path):
    found = {path: None}
    with suppress(TypeError, ValueError):
        found[path] = arguments_of(pkgutil.resolve_name(path))
    return found


def members_of(path):
    target = pkgutil.resolve_name(path)
    own = [base for base in getattr(target, "__mro__", []) if base.__module__.startswith("stitchrl")]
    return [f"{path}.{name}" for base in own for name in vars(base) if not name.startswith("_")]


def options_in(conf):
    files = [file.relative_to(conf) for file in sorted(conf.glob("*/*.yaml"))]
    return [f"{file.parent}={file.stem}" for file in files]


@cache
def keys_of(option):
    """The config that one option composes, flat."""
    from hydra import compose, initialize_config_dir
    from hydra.core.global_hydra import GlobalHydra
    from omegaconf import OmegaConf

    def flat(node, prefix):
        for key, value in node.items():
            yield from flat(value, f"{prefix}{key}.") if isinstance(value, dict) else [(prefix + key, value)]

    GlobalHydra.instance().clear()
    conf = Path(import_module("stitchrl").__file__).parents[2] / "conf"
    with initialize_config_dir(str(conf), version_base="1.3"):
        return dict(flat(OmegaConf.to_container(compose("config", [option])), ""))


if __name__ == "__main__":
    sys.path.insert(0, "src")
    configs = {option: keys_of(option) for option in options_in(Path("conf"))}
    paths = [
        f"stitchrl{package}.{name}" for package in PACKAGES for name in import_module(f"stitchrl{package}").__all__
    ]
    paths += [f"stitchrl.{path}" for path in DOCUMENTED]
    paths += [value for keys in configs.values() for key, value in keys.items() if key.endswith("_target_")]
    names = {}
    for path in paths:
        for member in [path, *members_of(path)]:
            names |= describe(member)
    sections = {"names": names, "configs": configs}
    lines = {title: [f"{json.dumps(k)}: {json.dumps(v)}" for k, v in rows.items()] for title, rows in sections.items()}
    print("{" + ",\n".join(f'"{title}": {{\n' + ",\n".join(rows) + "}" for title, rows in lines.items()) + "}")
