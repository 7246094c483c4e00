"""`policy.json`: all that is needed to act."""

import hashlib
from dataclasses import asdict
from pathlib import Path
from typing import Any

from stitchrl.core.errors import InputError, choice
from stitchrl.core.files import json_text, plain, read_json, write_whole
from stitchrl.data.loops import Clock
from stitchrl.data.schema import Schema
from stitchrl.policies.base import Policy, Scaling
from stitchrl.policies.origin import Origin

FORMAT_VERSION = 2  # adds `levels` and `ignored`, without which a reader of version 1 would act wrongly
PLAIN_VERSION = 1  # for a policy with neither, which every release can then read


def policy_document(policy: Policy) -> dict[str, Any]:
    restrictions = {"levels": policy.levels, "ignored": policy.ignored} if policy.levels or policy.ignored else {}
    return plain(
        {
            "format_version": FORMAT_VERSION if restrictions else PLAIN_VERSION,
            "family": policy.family,
            "parameters": policy.parameters | policy.constants,
            "scaling": policy.scaling._asdict(),
            "bounds": policy.bounds,
            **restrictions,
            "columns": {key: value for key, value in asdict(policy.schema).items() if value != []},
            "clock": policy.clock and policy.clock._asdict(),
            **asdict(policy.origin),
            "equations": policy.equations(),  # for people; not read back
        }
    )


def fingerprint_of(policy: Policy) -> str:
    """A hash of what decides its actions. A folder of the first release must find the same one when it resumes."""
    notes = {"clock", *asdict(policy.origin)}
    document = {key: value for key, value in policy_document(policy).items() if key not in notes}
    return hashlib.sha256(json_text(document).encode()).hexdigest()[:16]


def save_policy(policy: Policy, path: str | Path) -> None:
    write_whole(Path(path), json_text(policy_document(policy)))


def load_policy(path: str | Path) -> Policy:
    """The policy stored at `path`. A family of your own loads once its module has been imported."""
    document = read_json(Path(path), "policy", FORMAT_VERSION)
    try:
        families = _families(Policy)
        family = families[choice("family", document["family"], families)]
        scaling = Scaling(**document["scaling"])
        schema = Schema(**document["columns"])
        policy = family(**document["parameters"], bounds=document["bounds"], scaling=scaling, schema=schema)
        if document["format_version"] > PLAIN_VERSION:
            policy.restrict(document["levels"], document["ignored"])
        policy.clock = Clock(**document["clock"]) if document.get("clock") else None
        policy.origin = Origin.from_document(document)
        return policy
    except KeyError as error:
        raise InputError(f"{path} is not a whole policy: {error} is missing") from None
    except (ValueError, TypeError) as error:
        raise InputError(f"{path} is not a valid policy: {error}") from None


def _families(base: Any) -> dict[str, Any]:
    found = {vars(base)["family"]: base} if "family" in vars(base) else {}
    for subclass in base.__subclasses__():
        found = _families(subclass) | found
    return found
