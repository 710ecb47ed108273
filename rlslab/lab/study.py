"""A study: contenders on scenarios over grids, and the runs that these stand for."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import TYPE_CHECKING, Any

from rlslab.errors import InputError

if TYPE_CHECKING:
    from rlslab.lab.finding import Finding

MAX_RUNS = 100_000

Choices = Mapping[str, Sequence[Any]]
"""The values of each key of the command line."""


@dataclass(frozen=True)
class Combination:
    """The values chosen for one run, and what the study calls its estimator and its data."""

    values: dict[str, Any]
    label: str | None = None
    scenario: str | None = None


@dataclass(frozen=True)
class Layer:
    """Fixed settings and a grid: a study's top level, a contender or a scenario."""

    label: str | None = None
    settings: dict[str, Any] = field(default_factory=dict)
    grid: dict[str, list[Any] | str] = field(default_factory=dict)
    """Lists of values, or text in Hydra's sweep syntax."""

    def choices(self, expand: Callable[[str, str], list[Any]]) -> dict[str, Sequence[Any]]:
        swept = {k: v if isinstance(v, list) else expand(k, v) for k, v in self.grid.items()}
        return {**{key: [value] for key, value in self.settings.items()}, **swept}

    def label_for(self, given: Mapping[str, Any], kind: str, chosen: Any) -> str | None:
        """The label, kept true where the user has replaced what it stood for."""
        if kind in given and given[kind] != chosen:
            return None
        changed = [
            f"{key}={value}"
            for key, value in given.items()
            if key in self.settings and value != self.settings[key]
        ]
        return f"{self.label} ({', '.join(changed)})" if changed and self.label else self.label


@dataclass(frozen=True)
class Study:
    name: str = ""
    title: str | None = None
    question: str | None = None
    base: Layer = Layer()
    contenders: tuple[Layer, ...] = (Layer(),)
    scenarios: tuple[Layer, ...] = (Layer(),)
    plugins: tuple[str, ...] = ()
    hydra_settings: dict[str, Any] = field(default_factory=dict)
    rank_by: str | None = None
    finding: "Finding | None" = None

    def combinations(
        self, given: Choices, expand: Callable[[str, str], list[Any]] = lambda key, text: [text]
    ) -> Iterator[Combination]:
        """Each contender on each scenario, over the grids. `given` values win."""
        pairs = [
            (scenario, contender, _merged((self.base, scenario, contender), expand))
            for scenario, contender in product(self.scenarios, self.contenders)
        ]
        if sum(math.prod(map(len, {**own, **given}.values())) for *_, own in pairs) > MAX_RUNS:
            raise InputError(f"That is more than {MAX_RUNS:,} runs. Sweep over fewer values.")
        for scenario, contender, own in pairs:
            choices = {**own, **given}
            estimator, data = own.get("estimator", ["rls"])[0], own.get("data", ["arx"])[0]
            for combination in product(*choices.values()):
                values = dict(zip(choices, combination, strict=True))
                replaced = {key: values[key] for key in given}
                label = contender.label_for(replaced, "estimator", estimator)
                yield Combination(values, label, scenario.label_for(replaced, "data", data))


def _merged(layers: Sequence[Layer], expand: Callable[[str, str], list[Any]]) -> Choices:
    return {key: values for layer in layers for key, values in layer.choices(expand).items()}
