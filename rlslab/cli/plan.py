"""From a request's points to checked runs, each with the key under which it is reused."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from rlslab import runner
from rlslab.cli.composer import KINDS, ROOT_SETTINGS, option_name
from rlslab.cli.config import checked, make_plugins, publishable, refuse_unused, spec_as_given
from rlslab.cli.execute import failed, plugins_blamed
from rlslab.cli.overrides import plain
from rlslab.cli.request import Request, without_broken
from rlslab.cli.study import Point
from rlslab.errors import InputError, RlslabError
from rlslab.result import Result
from rlslab.tracking.provenance import provenance_of_plugins, run_key
from rlslab.tracking.record import Record


@dataclass(frozen=True)
class Planned:
    """A run before it is computed: a record without numbers, or one that has failed already."""

    point: Point
    record: Record
    unused: set[str]
    """The point's keys that its estimator or data do not have."""
    is_search: bool = False
    """Whether it stands for the search that `lambda=best` asks for."""

    @property
    def key(self) -> str:
        return run_key(self.record.result.spec, self.record.provenance)

    @property
    def error(self) -> str | None:
        return self.record.result.error


def plan(request: Request, point: Point) -> Planned:
    """A bad value fails the run. An unknown key or plugin is an error, which stops the command."""
    is_search = plain(point.values.get("lambda")) == "best"
    values = point.values | ({"lambda": 1.0} if is_search else {})
    usable = without_broken(values, request.broken_plugins)
    config, unused = request.composer.resolve(usable)
    missing = [kind for kind in KINDS if kind in values.keys() - usable.keys()]
    for kind in missing:
        config[kind] = {"name": option_name(values[kind])}
        unused = {key for key in unused if not key.startswith(f"{kind}.")}
    record = Record(Result(spec_as_given(config)), None, publishable(config))
    record.label, record.scenario = point.label, point.scenario
    try:
        with plugins_blamed(record.result.spec):
            _complete(record, config)
    except RlslabError as error:
        record = failed(record, " ".join([str(error), *request.broken_plugins[: len(missing)]]))
    return Planned(point, record, unused, is_search and "lambda" not in unused)


def plan_all(request: Request) -> list[Planned]:
    """The request's runs, without those that only repeat another."""
    planned = [plan(request, point) for point in request.points]
    _refuse_unused(request, planned)
    distinct: dict[tuple[Any, ...], Planned] = {}
    for run in planned:
        distinct.setdefault((run.key, run.is_search, run.point.label, run.point.scenario), run)
    return list(distinct.values())


def refuse_hopeless(planned: Sequence[Planned]) -> None:
    """Stop with one message, before any work, if not one of the runs can start."""
    errors = []
    for run in planned:
        try:
            if run.error is None:
                with plugins_blamed(run.record.result.spec):
                    runner.prepare(run.record.result.spec)
                return
            errors.append(run.error)
        except RlslabError as error:
            errors.append(str(error))
    raise InputError("\n".join(list(dict.fromkeys(errors))[:3]))


def with_lambda(request: Request, run: Planned, lam: float) -> Planned:
    return plan(request, replace(run.point, values=run.point.values | {"lambda": lam}))


def _complete(record: Record, config: dict[str, Any]) -> None:
    spec, record.config = checked(config)
    record.result = Result(spec)
    estimator, data = make_plugins(spec)
    try:
        record.provenance = provenance_of_plugins(estimator, data)
    except InputError:
        # The reader has more to say about a file that cannot be read.
        runner.prepare(spec)
        raise


def _refuse_unused(request: Request, planned: Sequence[Planned]) -> None:
    """A setting goes to the plugins that have it, and is an error only if none does."""
    used = {key for run in planned for key in run.point.values.keys() - run.unused}
    unused = set().union(*(run.unused for run in planned)) - used
    for key in list(unused):
        is_swept = len(request.choices.get(key, ())) > 1
        # Choosing another plugin on the command line leaves some of a study's keys idle.
        is_displaced = key not in request.choices and key.partition(".")[0] in request.choices
        if (key in ROOT_SETTINGS and not is_swept) or is_displaced:
            unused.remove(key)
    refuse_unused(unused, [run.record.config for run in planned])
