"""Sort runs into scenarios: sets of runs that saw the same data, and so can be compared."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from pathlib import PurePath
from typing import Any

from rlslab import registry, text
from rlslab.ranking import naming
from rlslab.result import RunSpec
from rlslab.tracking.record import Record

# On measured data these choose the model, and leave the values to be predicted as they are.
MODEL_KEYS = frozenset(
    f"data.{key}"
    for key in (
        *("x", "u", "na", "nb", "nk", "degree", "intercept", "demean"),
        *("lag_degree", "cross_terms", "input_degree", "friction", "integrator"),
        *("at_rest", "reference"),
        *("instruments", "weights", "noise_var", "time", "sample_time", "holdout"),
    )
)


def own_model_keys(spec: RunSpec) -> frozenset[str]:
    """Those that its data add to `MODEL_KEYS`."""
    names = getattr(registry.get("data", spec.data), "model_settings", ())
    return frozenset(f"data.{name}" for name in names)


@dataclass
class Scenario:
    """Runs on the same data. Each of `records` has its number among all the runs, and a label."""

    measured: bool
    records: list[Record] = field(default_factory=list)
    numbers: list[int] = field(default_factory=list)
    name: str = ""
    labels: list[str] = field(default_factory=list)

    @property
    def settings(self) -> dict[str, Any]:
        """The settings that make the data what they are."""
        return _data_identity(self.records[0], self.measured)

    def contender_settings(self, record: Record) -> dict[str, Any]:
        """The settings that a contender is free to choose."""
        data = naming.data_settings(record) if self.measured else {}
        keys = MODEL_KEYS | own_model_keys(record.result.spec)
        model = {key: value for key, value in data.items() if key in keys}
        return naming.estimator_settings(record) | model


def scenarios_of(records: Sequence[Record]) -> list[Scenario]:
    """Every record in exactly one scenario."""
    measured_data = {record.result.spec.data for record in records if record.result.measured}
    found: dict[Hashable, Scenario] = {}
    by_settings: dict[Hashable, Scenario] = {}
    numbered = enumerate(records, start=1)
    for number, record in sorted(numbered, key=lambda pair: pair[1].result.status == "failed"):
        measured = record.result.spec.data in measured_data
        settings_key = _settings_key(record, measured)
        if record.result.status == "failed":
            # It may have stopped before its file was read or its defaults were filled in.
            home = by_settings.get(settings_key) or _agreeing(record, found)
            key: Hashable = settings_key
        else:
            key = _content_key(record, measured)
            home = found.get(key)
        if home is None:
            home = found[key] = Scenario(measured)
        home.records.append(record)
        home.numbers.append(number)
        by_settings.setdefault(settings_key, home)
    scenarios = list(found.values())
    _name(scenarios)
    _label(scenarios)
    return scenarios


def _data_identity(record: Record, measured: bool) -> dict[str, Any]:
    settings = naming.data_settings(record)
    if measured:
        keys = MODEL_KEYS | own_model_keys(record.result.spec)
        return {key: value for key, value in settings.items() if key not in keys}
    return settings | naming.size_settings(record)


def _settings_key(record: Record, measured: bool, ignored: Sequence[str] = ()) -> Hashable:
    settings = _data_identity(record, measured)
    # A setting that is not set equals one that an earlier release did not have.
    spelled = ((k, text.spelled(v)) for k, v in settings.items() if k not in ignored)
    values = frozenset(item for item in spelled if item[1] not in ("null", "[]"))
    return record.scenario, record.result.spec.data, values


def _content_key(record: Record, measured: bool) -> Hashable:
    """Like `_settings_key`, but by what was read: one file or column has several spellings."""
    files = tuple(record.provenance.data_files.values())
    output = record.result.facts.get("output")
    source = record.provenance.plugin_sources.get(f"data:{record.result.spec.data}")
    ignored = [key for key, known in (("data.path", files), ("data.y", output)) if known]
    return _settings_key(record, measured, ignored if measured else ()), files, output, source


def _agreeing(failed: Record, found: dict[Hashable, Scenario]) -> Scenario | None:
    """The first scenario that has every data setting that the failed run states."""
    for scenario in found.values():
        first = scenario.records[0]
        if (first.scenario, first.result.spec.data) != (failed.scenario, failed.result.spec.data):
            continue
        stated, known = _data_identity(failed, scenario.measured), scenario.settings
        if stated.keys() <= known.keys() and not naming.differing([stated, known]):
            return scenario
    return None


def _stem(scenario: Scenario) -> str:
    first = scenario.records[0]
    if first.scenario:
        return first.scenario
    output = first.result.facts.get("output")
    if source := first.result.facts.get("filter", {}).get("input"):
        return f"{source} to {output}"
    files = ", ".join(PurePath(path).name for path in first.provenance.data_files)
    source = files if scenario.measured and files else first.result.spec.data
    return f"{output} in {source}" if scenario.measured and output else source


def _name(scenarios: list[Scenario]) -> None:
    stems = [_stem(scenario) for scenario in scenarios]
    for positions in naming.grouped(stems):
        keys = naming.differing(scenarios[i].settings for i in positions)
        for i in positions:
            scenarios[i].name = naming.described(stems[i], scenarios[i].settings, keys)
    for scenario, name in zip(scenarios, text.distinct([s.name for s in scenarios]), strict=True):
        scenario.name = name


def family(record: Record) -> str:
    """A contender's name before any of its settings."""
    return record.label or record.result.spec.estimator


def _has_default_prior(record: Record) -> bool:
    """The defaults differ between estimators, which tells a reader nothing."""
    spec = record.result.spec
    plugin = registry.get("estimator", spec.estimator)
    prior = plugin.declared().get("p0") if plugin else None
    default = None if prior is None else prior.checked(prior.default, "p0")
    on_files = ["inf"] if record.result.measured else []
    return text.spelled(spec.value_of("p0")) in ("null", text.spelled(default), *on_files)


def _label(scenarios: list[Scenario]) -> None:
    """A family shows the same settings everywhere, so that a label means one contender."""
    shown: dict[str, set[str]] = defaultdict(set)
    for scenario in scenarios:
        settings = [scenario.contender_settings(record) for record in scenario.records]
        common = {key for key in naming.differing(settings) if not key.startswith("estimator.")}
        if all(map(_has_default_prior, scenario.records)):
            common.discard("p0")
        for positions in naming.grouped(map(family, scenario.records)):
            first = scenario.records[positions[0]]
            shown[family(first)].update(naming.differing(settings[i] for i in positions))
            if not first.label:
                shown[family(first)] |= common
    for scenario in scenarios:
        estimators = defaultdict(set)
        for record in scenario.records:
            estimators[family(record)].add(record.result.spec.estimator)
        labels = []
        for record in scenario.records:
            name = family(record)
            stem = f"{name} {record.result.spec.estimator}" if len(estimators[name]) > 1 else name
            labels.append(naming.described(stem, scenario.contender_settings(record), shown[name]))
        scenario.labels = text.distinct(labels)
