"""Runs before they are computed: what is asked of each, whether it can start, and its key."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from rlslab import registry
from rlslab.errors import InputError, RlslabError, UnknownPluginError, suggest
from rlslab.job import completed, prepare
from rlslab.keys import KINDS, ROOT_SETTINGS, SPEC_KEYS, by_key, key_of, setting_of
from rlslab.lab.plugin_errors import plugin_errors_named
from rlslab.lab.search import SearchGrid, search_grid
from rlslab.metrics.builtin import with_ranked
from rlslab.registry import declared_by
from rlslab.result import Note, Result, RunSpec
from rlslab.runtime.clock import HALF_LIFE, TWO_FORGETTINGS
from rlslab.settings import Setting
from rlslab.tracking.address import without_credentials
from rlslab.tracking.provenance import provenance_of, run_key
from rlslab.tracking.record import Provenance, Record

RUN_KEYS = (*KINDS, *ROOT_SETTINGS, *SPEC_KEYS)
"""The root keys in which the runs of a sweep may differ."""


@dataclass(frozen=True)
class Plan:
    """A `RunSpec` and where it came from. `checked` completes it, and sets the last fields."""

    spec: RunSpec
    """Until it is checked, it may be faulty, or have "best" for a setting."""
    label: str | None = None
    scenario: str | None = None
    given: frozenset[str] = frozenset()
    """The keys that were chosen for this run, as opposed to coming from config files."""
    unused: frozenset[str] = frozenset()
    """The keys that have a value, but that its estimator or its data do not have."""
    context: Mapping[str, Any] = field(default_factory=dict)
    """The config's other keys. They change no number, and are stored with the run."""
    error: str | None = None
    """Why the run will fail."""
    provenance: Provenance = field(default_factory=Provenance)
    search: SearchGrid | None = None
    """With a setting of "best", the values to try. `spec` then has one of them."""

    def checked(self, plugin_problems: Sequence[str] = ()) -> "Plan":
        """A bad value gives a plan with an `error`, so that it fails only its own run."""
        search = search_grid(self.spec)
        spec = self.spec.with_value(search.key, search.example) if search else self.spec
        try:
            with plugin_errors_named(spec):
                whole = completed(spec)
                return replace(self, spec=whole, provenance=_provenance(whole), search=search)
        except RlslabError as error:
            # A plugin that is unknown may be missing because its file is broken.
            causes = plugin_problems if isinstance(error, UnknownPluginError) else ()
            message = " ".join([str(error), *causes])
            return replace(self, spec=_tidied(spec), error=message, provenance=Provenance())

    def with_value(self, key: str, value: Any) -> "Plan":
        return replace(self, spec=self.spec.with_value(key, value), search=None).checked()

    @cached_property
    def key(self) -> str:
        """Under it a stored run is reused."""
        return run_key(self.spec, self.provenance)

    @property
    def identity(self) -> tuple[str | None, ...]:
        """What tells it from the other runs of a sweep."""
        return self.key, self.search.key if self.search else None, self.label, self.scenario

    def starting_error(self) -> str | None:
        """Why the run cannot start, once its data have been read; None if it can."""
        if self.error is None:
            try:
                with plugin_errors_named(self.spec):
                    prepare(self.spec)
            except RlslabError as error:
                return str(error)
        return self.error

    @property
    def config(self) -> dict[str, Any]:
        """As it is stored with the run: the values that were used, and no credentials."""
        spec, context = self.spec, self.context
        config: dict[str, Any] = {
            kind: {"name": str(getattr(spec, kind)), **getattr(spec, f"{kind}_settings")}
            for kind in KINDS
        }
        if "tracking" in context:
            config["tracking"] = {
                key: without_credentials(value) if isinstance(value, str) else value
                for key, value in context["tracking"].items()
            }
        config |= {key: spec.value_of(key) for key in ROOT_SETTINGS}
        config |= {key: getattr(spec, key) for key in SPEC_KEYS if key != "derive" or spec.derive}
        config["metrics"] = list(spec.metrics)
        return config | {key: value for key, value in context.items() if key not in config}

    def record(self, result: Result) -> Record:
        return Record(result, None, self.config, self.provenance, self.label, self.scenario)

    def failure(self, message: str) -> Record:
        return self.record(Result(self.spec, "failed", message))


def _provenance(spec: RunSpec) -> Provenance:
    try:
        return provenance_of(spec)
    except InputError:
        # The reader has more to say about a file that cannot be read.
        prepare(spec)
        raise


def _tidied(spec: RunSpec) -> RunSpec:
    """A faulty spec with its good values in their usual form, to be shown beside other runs."""
    for kind in KINDS:
        settings = getattr(spec, f"{kind}_settings")
        for name, setting in (declared_by(kind, getattr(spec, kind)) or {}).items():
            # A plugin's own check may raise anything.
            with suppress(Exception):
                spec = spec.with_value(key_of(kind, name), setting.checked(settings[name], name))
    return spec


def plan_for(
    config: Mapping[str, Any], given: Collection[str], label: str | None, scenario: str | None
) -> Plan:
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
    if _has_half_life(names[0], settings["estimator"]) and settings["estimator"].get("lam", 1) != 1:
        # In a sweep, lambda is for the other runs.
        settings["estimator"]["lam"] = 1.0
        unused.add("lambda")
    own = {key: config[key] for key in SPEC_KEYS if key in config}
    own["metrics"] = with_ranked(config.get("metrics"), config.get("rank_by"))
    spec = RunSpec(names[0], names[1], settings["estimator"], settings["data"], **own)
    context = {k: v for k, v in config.items() if k not in RUN_KEYS}
    return Plan(spec, label, scenario, frozenset(given), frozenset(unused), context)


def _has_half_life(estimator: str, settings: Mapping[str, Any]) -> bool:
    is_shared = (declared_by("estimator", estimator) or {}).get(HALF_LIFE.name) is HALF_LIFE
    return is_shared and settings.get(HALF_LIFE.name) is not None


def chosen_settings(plan: Plan) -> dict[str, Any]:
    """Those that the user typed or a config file changed, by key. The plan must be unchecked."""
    spec, chosen = plan.spec, {}
    if "estimator" in plan.given or spec.estimator != RunSpec().estimator:
        chosen["estimator"] = spec.estimator
    for kind in KINDS:
        declared = declared_by(kind, getattr(spec, kind)) or {}
        for name, value in getattr(spec, f"{kind}_settings").items():
            key, setting = key_of(kind, name), declared[name]
            if key in plan.given or value not in (
                setting.default,
                setting.checked(setting.default, key),
            ):
                chosen[key] = value
    return chosen


def check_all(plans: Sequence[Plan], plugin_problems: Sequence[str] = ()) -> list[Plan]:
    """The checked plans, without those that only repeat another."""
    distinct: dict[tuple[str | None, ...], Plan] = {}
    for plan in (one.checked(plugin_problems) for one in plans):
        distinct.setdefault(plan.identity, plan)
    return list(distinct.values())


def refuse_unused(plans: Sequence[Plan], given: Mapping[str, Sequence[Any]]) -> None:
    """A setting goes to the plugins that have it, and is an error only if none does.

    `given` has the values of the user's own keys, as opposed to those of a study or a config.
    """
    used = {key for plan in plans for key in plan.given - plan.unused}
    known = {key for kind in KINDS for key in by_key(kind, _declared_by_any(kind, plans))}
    for plan in plans:
        is_overruled = "lambda" in (plan.unused - used) and "lam" in plan.spec.estimator_settings
        if is_overruled and "lambda" in given:
            raise InputError(TWO_FORGETTINGS)
        for key in sorted(plan.unused):
            # Choosing another plugin leaves some of a study's keys idle.
            is_displaced = key not in given and key.partition(".")[0] in given
            is_optional = key in ROOT_SETTINGS and len(given.get(key, ())) < 2
            if not (is_displaced or is_optional or key in (used if key in plan.given else known)):
                raise _no_such_setting(key, [one for one in plans if key in one.unused])


def notes_on_unused(plans: Sequence[Plan], estimator: str = "The chosen estimator") -> list[Note]:
    """On the root keys that none of the runs uses."""
    keys = frozenset.intersection(*(plan.unused for plan in plans))
    return [
        Note("unused_setting", f"{estimator} has no {key}, so {key} has no effect.", False)
        for key in sorted(ROOT_SETTINGS.keys() & keys)
    ]


def _declared_by_any(kind: str, plans: Sequence[Plan]) -> dict[str, Setting[Any]]:
    plugins = {str(name := getattr(plan.spec, kind)): name for plan in plans}
    return {k: v for name in plugins.values() for k, v in (declared_by(kind, name) or {}).items()}


def _no_such_setting(key: str, plans: Sequence[Plan]) -> InputError:
    kind, name = setting_of(key)
    owners = ",".join(dict.fromkeys(getattr(plan.spec, kind) for plan in plans))
    subject = f"{kind}={owners} has no setting '{key.removeprefix(kind + '.')}'."
    others = [
        other for other, plugin in registry.plugins(kind).items() if name in plugin.declared()
    ]
    if others:
        choices = " or ".join(f"{kind}={other}" for other in others[:4])
        return InputError(f"{subject} Leave out {key}, or choose {choices}.")
    return InputError(f"{subject} {suggest(name, _declared_by_any(kind, plans))}")
