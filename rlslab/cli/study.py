"""Study files, and the runs that they stand for together with the command line."""

import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path
from typing import Any

import yaml
from hydra.core.config_loader import ConfigLoader
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from rlslab.cli.composer import GROUPS, option_name
from rlslab.cli.locations import packaged
from rlslab.cli.overrides import ALIASES, MAX_RUNS, Typed, plain, read_choices
from rlslab.errors import InputError, suggest

FORMAT_VERSION = 1
PARTS = ("title", "question", "grid", "contenders", "scenarios", "format_version")


@dataclass(frozen=True)
class Point:
    """The values chosen for one run, and what the study calls its two halves."""

    values: dict[str, Any]
    label: str | None = None
    scenario: str | None = None


@dataclass(frozen=True)
class Layer:
    """Fixed settings and a grid: a study's top level, a contender or a scenario."""

    label: str | None = None
    settings: dict[str, Any] = field(default_factory=dict)
    grid: dict[str, Any] = field(default_factory=dict)

    def choices(self, loader: ConfigLoader) -> dict[str, list[Any]]:
        swept = {
            key: values if isinstance(values, list) else read_choices(key, str(values), loader)
            for key, values in self.grid.items()
        }
        return {key: [value] for key, value in self.settings.items()} | swept

    def label_for(self, given: Mapping[str, Any], group: str, chosen: Any) -> str | None:
        """The label, kept true where the command line has replaced what it stood for."""
        changed = {
            key: option_name(value)
            for key, value in given.items()
            if key in self.settings and self.settings[key] != plain(value)
        }
        if group in given and plain(given[group]) != chosen:
            return None
        if not changed or self.label is None:
            return self.label
        return f"{self.label} ({', '.join(f'{key}={text}' for key, text in changed.items())})"


@dataclass(frozen=True)
class Study:
    name: str = ""
    source: str | None = None
    """What `experiment=` was given."""
    title: str | None = None
    question: str | None = None
    base: Layer = Layer()
    contenders: tuple[Layer, ...] = (Layer(),)
    scenarios: tuple[Layer, ...] = (Layer(),)
    plugins: tuple[str, ...] = ()
    hydra_overrides: tuple[str, ...] = ()

    def points(self, given: Mapping[str, list[Any]], loader: ConfigLoader) -> list[Point]:
        """Each contender on each scenario, over the grids. `given` values win."""
        points: list[Point] = []
        for scenario, contender in product(self.scenarios, self.contenders):
            own = self.base.choices(loader) | scenario.choices(loader) | contender.choices(loader)
            choices = own | dict(given)
            if len(points) + math.prod(map(len, choices.values())) > MAX_RUNS:
                raise InputError(f"That is more than {MAX_RUNS:,} runs. Sweep over fewer values.")
            estimator, data = own.get("estimator", ["rls"])[0], own.get("data", ["arx"])[0]
            for combination in product(*choices.values()):
                values = dict(zip(choices, combination, strict=True))
                typed = {key: values[key] for key in given}
                label = contender.label_for(typed, "estimator", estimator)
                points.append(Point(values, label, scenario.label_for(typed, "data", data)))
        return points


def packaged_studies() -> dict[str, Path]:
    return {path.stem: path for path in sorted(packaged("experiments").glob("*.yaml"))}


def load_study(name: Typed, config_dir: str | None = None) -> Study:
    path = _find(name.text, config_dir)
    try:
        return _from_content(read_study_file(path), path, name.text)
    except InputError as error:
        raise InputError(f"The study file '{path}' cannot be used: {error}") from None


def read_study_file(path: Path) -> dict[str, Any]:
    try:
        # From bytes, YAML itself tells UTF-16 from UTF-8.
        with path.open("rb") as file:
            content = OmegaConf.to_container(OmegaConf.load(file))
    except (OSError, ValueError, yaml.YAMLError, OmegaConfBaseException) as error:
        problem = " ".join(str(error).replace(f'in "{path}", ', "at ").split())
        raise InputError(f"{problem}. Check its YAML syntax, and save it in UTF-8.") from None
    if not isinstance(content, dict) or not content:
        raise InputError("it holds no `key: value` lines. See docs/sweeps.md for the format.")
    return {str(key): value for key, value in content.items()}


def _find(name: str, config_dir: str | None) -> Path:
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


def _from_content(content: dict[str, Any], path: Path, source: str) -> Study:
    if content.pop("format_version", FORMAT_VERSION) != FORMAT_VERSION:
        raise InputError(f"this rlslab reads format_version {FORMAT_VERSION}. Upgrade rlslab.")
    title, question = (content.pop(key, None) for key in ("title", "question"))
    files = content.pop("plugins", None) or []
    files = files if isinstance(files, list) else [files]
    contenders = _layers(content.pop("contenders", None), "contenders", path.parent)
    scenarios = _layers(content.pop("scenarios", None), "scenarios", path.parent)
    for_hydra = {key: content.pop(key) for key in list(content) if key.startswith("hydra")}
    return Study(
        path.stem,
        source,
        None if title is None else str(title),
        None if question is None else " ".join(str(question).split()),
        _layer(content, path.parent),
        contenders,
        scenarios,
        tuple(_beside(str(file), path.parent) for file in files),
        tuple(f"{key}={json.dumps(value)}" for key, value in _flat(for_hydra)),
    )


def _layers(entries: Any, part: str, folder: Path) -> tuple[Layer, ...]:
    if entries is None:
        return (Layer(),)
    if (
        not entries
        or not isinstance(entries, list)
        or not all(isinstance(e, dict) for e in entries)
    ):
        raise InputError(f"{part} must be a list, with each entry starting as `- label: NAME`.")
    return tuple(_layer(entry, folder) for entry in entries)


def _layer(entry: dict[str, Any], folder: Path) -> Layer:
    label, grid = entry.pop("label", None), entry.pop("grid", None) or {}
    if not isinstance(grid, dict):
        raise InputError("grid must give each key its values, as in `lambda: [0.9, 0.99]`.")
    settings, grid = dict(_flat(entry)), dict(_flat(grid))
    for key, value in settings.items():
        if isinstance(value, list | dict) and "." not in key and key != "p0":
            remedy = "Put it under `grid:` to sweep it"
            if key not in (*GROUPS, "lambda", "steps", "trials", "seed"):
                remedy = suggest(key, PARTS).removesuffix(".")
            raise InputError(f"'{key}' cannot hold several values. {remedy}.")
    for key in [key for key, values in grid.items() if values == []]:
        raise InputError(f"the grid gives {key} no value. List at least one.")
    if "data.path" in settings:
        settings["data.path"] = _beside(str(settings["data.path"]), folder)
    if isinstance(grid.get("data.path"), list):
        grid["data.path"] = [_beside(str(file), folder) for file in grid["data.path"]]
    return Layer(None if label is None else str(label), settings, grid)


def _flat(entry: Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Keys as on the command line, so that `data: {name: arx, noise: 1}` works too."""
    for name, value in entry.items():
        key = f"{prefix}{name}"
        if isinstance(value, dict) and (key in GROUPS or key.startswith("hydra")):
            yield from _flat(value, f"{key}.")
        else:
            yield ALIASES.get(key, key), value


def _beside(file: str, folder: Path) -> str:
    return str(folder / file) if (folder / file).is_file() else file
