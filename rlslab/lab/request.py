"""What is asked of a run, before anything is checked."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from rlslab import registry
from rlslab.errors import InputError, suggest
from rlslab.keys import KINDS, ROOT_SETTINGS, ROW_OPTIONS, SIZE_KEYS, by_key, key_of, setting_of
from rlslab.registry import declared_by
from rlslab.result import Note, RunSpec
from rlslab.settings import Setting


@dataclass(frozen=True)
class Request:
    spec: RunSpec
    """As it was given: it may be faulty, or have "best" for a setting."""
    label: str | None = None
    scenario: str | None = None
    given: frozenset[str] = frozenset()
    """The keys that were chosen for this run, as opposed to coming from config files."""
    unused: frozenset[str] = frozenset()
    """The keys that have a value, but that its estimator or its data do not have."""
    context: Mapping[str, Any] = field(default_factory=dict)
    """The config's other keys. They change no number, and are stored with the run."""


def request_for(
    config: Mapping[str, Any], given: Collection[str], label: str | None, scenario: str | None
) -> Request:
    """From a resolved config, in which `estimator` and `data` each have a `name`."""
    settings: dict[str, dict[str, Any]] = {}
    unused: set[str] = set()
    for kind in KINDS:
        chosen = {name: value for name, value in config[kind].items() if name != "name"}
        declared = declared_by(kind, config[kind]["name"])
        if declared is None:
            settings[kind] = chosen
            continue
        unused |= by_key(kind, chosen).keys() - by_key(kind, declared).keys()
        settings[kind] = {
            name: value
            for name, value in chosen.items()
            # A root key without a value leaves the choice to the plugins.
            if name in declared and not (value is None and key_of(kind, name) in ROOT_SETTINGS)
        }
    names = [config[kind]["name"] for kind in KINDS]
    own = {key: config[key] for key in (*SIZE_KEYS, *ROW_OPTIONS) if key in config}
    spec = RunSpec(names[0], names[1], settings["estimator"], settings["data"], **own)
    context = {k: v for k, v in config.items() if k not in (*KINDS, *ROOT_SETTINGS, *own)}
    return Request(spec, label, scenario, frozenset(given), frozenset(unused), context)


def chosen_settings(request: Request) -> dict[str, Any]:
    """By their keys, those that the user typed or that a config file moved from their defaults."""
    spec, chosen = request.spec, {}
    if "estimator" in request.given or spec.estimator != RunSpec().estimator:
        chosen["estimator"] = spec.estimator
    for kind in KINDS:
        declared = declared_by(kind, getattr(spec, kind)) or {}
        for name, value in getattr(spec, f"{kind}_settings").items():
            key, setting = key_of(kind, name), declared[name]
            if key in request.given or value not in (
                setting.default,
                setting.checked(setting.default, key),
            ):
                chosen[key] = value
    return chosen


def refuse_unused(requests: Sequence[Request], given: Mapping[str, Sequence[Any]]) -> None:
    """A setting goes to the plugins that have it, and is an error only if none does.

    `given` has the values of the user's own keys, as opposed to those of a study or a config.
    """
    used = {key for request in requests for key in request.given - request.unused}
    known = {key for kind in KINDS for key in by_key(kind, _declared_by_any(kind, requests))}
    for request in requests:
        for key in sorted(request.unused):
            # Choosing another plugin leaves some of a study's keys idle.
            is_displaced = key not in given and key.partition(".")[0] in given
            is_optional = key in ROOT_SETTINGS and len(given.get(key, ())) < 2
            if not (
                is_displaced or is_optional or key in (used if key in request.given else known)
            ):
                raise _no_such_setting(key, [r for r in requests if key in r.unused])


def notes_on_unused(keys: Collection[str], estimator: str) -> list[Note]:
    return [
        Note("unused_setting", f"{estimator} has no {key}, so {key} has no effect.", False)
        for key in sorted(ROOT_SETTINGS.keys() & keys)
    ]


def _declared_by_any(kind: str, requests: Sequence[Request]) -> dict[str, Setting[Any]]:
    plugins = {str(name := getattr(request.spec, kind)): name for request in requests}
    return {k: v for name in plugins.values() for k, v in (declared_by(kind, name) or {}).items()}


def _no_such_setting(key: str, requests: Sequence[Request]) -> InputError:
    kind, name = setting_of(key)
    owners = ",".join(dict.fromkeys(getattr(request.spec, kind) for request in requests))
    subject = f"{kind}={owners} has no setting '{key.removeprefix(kind + '.')}'."
    others = [
        other for other, plugin in registry.plugins(kind).items() if name in plugin.declared()
    ]
    if others:
        choices = " or ".join(f"{kind}={other}" for other in others[:4])
        return InputError(f"{subject} Leave out {key}, or choose {choices}.")
    return InputError(f"{subject} {suggest(name, _declared_by_any(kind, requests))}")
