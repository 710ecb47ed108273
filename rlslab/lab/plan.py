"""From requests to checked runs, each with the key under which it is reused."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from rlslab.errors import InputError, RlslabError
from rlslab.job import Setup, prepare, set_up
from rlslab.keys import KINDS, ROOT_SETTINGS, ROW_OPTIONS, SIZE_KEYS, key_of
from rlslab.lab.plugin_errors import plugin_errors_named
from rlslab.lab.request import Request, refuse_unused
from rlslab.lab.search_grids import SearchGrid, search_grid
from rlslab.registry import declared_by
from rlslab.result import Result, RunSpec
from rlslab.tracking.address import without_credentials
from rlslab.tracking.provenance import provenance_of, run_key
from rlslab.tracking.record import Provenance, Record


@dataclass(frozen=True)
class Plan:
    """A run before it is computed: its plugins, or the error that will fail it."""

    request: Request
    spec: RunSpec
    """With every setting filled in, as far as an error allows."""
    setup: Setup | None = None
    error: str | None = None
    provenance: Provenance = field(default_factory=Provenance)
    search: SearchGrid | None = None
    """With a setting of "best", the values to try. `spec` then has one of them."""

    @cached_property
    def key(self) -> str:
        return run_key(self.spec, self.provenance)

    @property
    def identity(self) -> tuple[str | None, ...]:
        """What tells it from the other runs of a sweep."""
        searched = self.search.key if self.search else None
        return self.key, searched, self.request.label, self.request.scenario

    def with_value(self, key: str, value: Any) -> "Plan":
        return plan(replace(self.request, spec=self.request.spec.with_value(key, value)))

    def record(self, result: Result) -> Record:
        config, request = _config(self.spec, self.request.context), self.request
        return Record(result, None, config, self.provenance, request.label, request.scenario)

    def failure(self, message: str) -> Record:
        return self.record(Result(self.spec, "failed", message))


def plan(request: Request) -> Plan:
    """A bad value gives a plan with an `error`, so that it fails only its own run."""
    spec, search = request.spec, search_grid(request.spec)
    spec = spec.with_value(search.key, search.example) if search else spec
    try:
        with plugin_errors_named(spec):
            setup = set_up(spec)
            try:
                return Plan(request, setup.spec, setup, None, provenance_of(setup), search)
            except InputError:
                # The reader has more to say about a file that cannot be read.
                prepare(setup)
                raise
    except RlslabError as error:
        return Plan(request, _tidied(spec), error=str(error))


def plan_all(
    requests: Sequence[Request],
    given: Mapping[str, Sequence[Any]],
    plugin_problems: Sequence[str] = (),
) -> list[Plan]:
    """Without the runs that only repeat another. `given` is as for `refuse_unused`."""
    refuse_unused(requests, given)
    distinct: dict[tuple[str | None, ...], Plan] = {}
    for planned in map(plan, requests):
        # A plugin that is unknown may be missing because its file is broken.
        if planned.error and "There is no" in planned.error:
            planned = replace(planned, error=" ".join([planned.error, *plugin_problems]))
        distinct.setdefault(planned.identity, planned)
    return list(distinct.values())


def refuse_hopeless(plans: Sequence[Plan]) -> None:
    """Stop with one message, before any work, if not one of the runs can start."""
    errors = []
    for planned in plans:
        if (error := starting_error(planned)) is None:
            return
        errors.append(error)
    raise InputError("\n".join(list(dict.fromkeys(errors))[:3]))


def starting_error(planned: Plan) -> str | None:
    """Why the run cannot start, once its data have been read; None if it can."""
    if planned.setup is None:
        return planned.error
    try:
        with plugin_errors_named(planned.spec):
            prepare(planned.setup)
    except RlslabError as error:
        return str(error)
    return None


def _config(spec: RunSpec, context: Mapping[str, Any]) -> dict[str, Any]:
    """The config that is stored with a run: the values that were used, and no credentials."""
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
    config |= {key: getattr(spec, key) for key in (*SIZE_KEYS, *ROW_OPTIONS)}
    return config | {key: value for key, value in context.items() if key not in config}


def _tidied(spec: RunSpec) -> RunSpec:
    """A faulty spec with its good values in their usual form, to be shown beside other runs."""
    for kind in KINDS:
        settings = getattr(spec, f"{kind}_settings")
        for name, setting in (declared_by(kind, getattr(spec, kind)) or {}).items():
            # A plugin's own check may raise anything.
            with suppress(Exception):
                spec = spec.with_value(key_of(kind, name), setting.checked(settings[name], name))
    return spec
