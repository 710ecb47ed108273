"""A study: contenders on scenarios over grids, the runs that these stand for, and its file."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rlslab.errors import InputError, suggest
from rlslab.keys import GROUPS, ROW_OPTIONS, SIZE_KEYS, usual_key
from rlslab.lab.locations import packaged
from rlslab.ranking import criteria

if TYPE_CHECKING:
    from rlslab.lab.finding import Finding

MAX_RUNS = 100_000
FORMAT_VERSION = 3
"""Version 3 adds `metrics` and `derive`.

Version 1, which need not say so, ranks measured data by their prediction error alone.
"""
PARTS = ("title", "question", "finding", "grid", "contenders", "scenarios", "format_version")

Choices = Mapping[str, Sequence[Any]]
"""The values of each key of the command line."""
Expand = Callable[[str, str], list[Any]]
"""Gives the values that a key's text in Hydra's sweep syntax stands for."""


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

    def choices(self, expand: Expand) -> dict[str, Sequence[Any]]:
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
        self, given: Choices, expand: Expand = lambda key, text: [text]
    ) -> Iterator[Combination]:
        """Each contender on each scenario, over the grids. `given` values win."""
        base = self.base.choices(expand)
        pairs = [
            (scenario, contender, base | scenario.choices(expand) | contender.choices(expand))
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


def packaged_studies() -> dict[str, Path]:
    return {path.stem: path for path in sorted(packaged("experiments").glob("*.yaml"))}


def find_study(name: str, config_dir: str | None = None) -> Path:
    path = Path(name).expanduser()
    if name in packaged_studies():
        return packaged_studies()[name]
    folders = [Path(), Path("experiments")]
    if config_dir is not None:
        folders += [Path(config_dir, part) for part in ("", "experiment", "experiments")]
    for folder, suffix in product(folders, ("", ".yaml", ".yml")):
        if (candidate := folder / f"{path}{suffix}").is_file():
            return candidate
    if path.suffix or len(path.parts) > 1:
        beside = [str(other) for other in sorted(path.parent.glob("*.y*ml"))]
        offer = suggest(name, beside) if beside else "Check the path."
        raise InputError(f"The study file '{name}' does not exist. {offer}")
    raise InputError(
        f"There is no study named '{name}'. {suggest(name, packaged_studies())} "
        "For your own, give the path of its file."
    )


def study_of(content: Any, path: Path) -> Study:
    """From what the YAML file at `path` holds."""
    if not isinstance(content, dict) or not content:
        raise InputError("it holds no `key: value` lines. See docs/studies.md for the format.")
    content = {str(key): value for key, value in content.items()}
    version = content.pop("format_version", 1)
    if version not in range(1, FORMAT_VERSION + 1):
        raise InputError(f"this rlslab reads format_version 1 to {FORMAT_VERSION}. Upgrade rlslab.")
    if "defaults" in content:
        raise InputError(
            f"`defaults` belongs to a Hydra config. Save it as DIR/experiment/{path.name}, and "
            f"pass --config-dir DIR +experiment={path.stem}."
        )
    from rlslab.lab.finding import finding_of  # A run without a study needs no Jinja.

    title, question, finding = (content.pop(key, None) for key in ("title", "question", "finding"))
    files = content.pop("plugins", None) or []
    files = files if isinstance(files, list) else [files]
    contenders = _layers(content.pop("contenders", None), "contenders", path.parent)
    scenarios = _layers(content.pop("scenarios", None), "scenarios", path.parent)
    for_hydra = {key: content.pop(key) for key in list(content) if key.startswith("hydra")}
    return Study(
        path.stem,
        None if title is None else str(title),
        None if question is None else " ".join(str(question).split()),
        _layer(content, path.parent),
        contenders,
        scenarios,
        tuple(_beside(str(file), path.parent) for file in files),
        dict(_flat(for_hydra)),
        criteria.FIRST_RELEASE if version == 1 else None,
        None if finding is None else finding_of(finding, content.get("rank_by")),
    )


def _layers(entries: Any, part: str, folder: Path) -> tuple[Layer, ...]:
    if entries is None:
        return (Layer(),)
    if not (entries and isinstance(entries, list) and all(isinstance(e, dict) for e in entries)):
        raise InputError(f"{part} must be a list, with each entry starting as `- label: NAME`.")
    return tuple(_layer(entry, folder) for entry in entries)


def _layer(entry: dict[str, Any], folder: Path) -> Layer:
    label, grid = entry.pop("label", None), entry.pop("grid", None) or {}
    if not isinstance(grid, dict):
        raise InputError("grid must give each key its values, as in `lambda: [0.9, 0.99]`.")
    settings = dict(_flat(entry))
    grid = {key: v if isinstance(v, list) else str(v) for key, v in _flat(grid)}
    for key, value in settings.items():
        if isinstance(value, list | dict) and "." not in key and key not in ("p0", "metrics"):
            remedy = "Put it under `grid:` to sweep it"
            if key not in (*GROUPS, "lambda", *SIZE_KEYS, *ROW_OPTIONS):
                remedy = suggest(key, PARTS).removesuffix(".")
            raise InputError(f"'{key}' cannot hold several values. {remedy}.")
    if empty := [key for key, values in grid.items() if values == []]:
        raise InputError(f"the grid gives {empty[0]} no value. List at least one.")
    for key in ("data.path", "data.validation"):
        if key in settings:
            settings[key] = _beside(settings[key], folder)
        if isinstance(grid.get(key), list):
            grid[key] = _beside(grid[key], folder)
    return Layer(None if label is None else str(label), settings, grid)


def _flat(entry: Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Keys as on the command line, so that `data: {name: arx, noise: 1}` works too."""
    for name, value in entry.items():
        key = f"{prefix}{name}"
        if isinstance(value, dict) and (key in (*GROUPS, "derive") or key.startswith("hydra")):
            yield from _flat(value, f"{key}.")
        else:
            yield usual_key(key), value


def _beside(file: Any, folder: Path) -> Any:
    """A path, or each of a list, as seen from the study's folder if the file lies there."""
    if isinstance(file, list):
        return [_beside(one, folder) for one in file]
    return str(folder / str(file)) if (folder / str(file)).is_file() else file
