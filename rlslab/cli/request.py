"""What a command line asks for: its runs, and the settings of the command itself."""

import argparse
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from rlslab import registry
from rlslab.cli.composer import KINDS, Composer, option_name
from rlslab.cli.config import (
    check_command,
    load_plugins,
    plugin_files,
    refuse_unused,
    single_values,
    split_arguments,
)
from rlslab.cli.overrides import read_choices, read_value
from rlslab.cli.study import Point, Study, load_study
from rlslab.errors import InputError
from rlslab.tracking.address import Address, without_credentials

_COMMAND_KEYS = ("output_dir", "format", "threads", "fresh", "report", "export", "tracking")


@dataclass(frozen=True)
class Request:
    composer: Composer
    study: Study
    """Empty without `experiment=`."""
    choices: dict[str, list[Any]]
    """The values of each key on the command line."""
    points: list[Point]
    config: dict[str, Any]
    """The first run's. Its keys for the command hold for all, credentials included."""
    is_sweep: bool
    command: str
    broken_plugins: list[str]

    @property
    def address(self) -> Address | None:
        return address_of(self.config)


def read_request(flags: argparse.Namespace, arguments: Sequence[str]) -> Request:
    texts, for_hydra = split_arguments(flags.overrides)
    name = read_value(texts.pop("experiment", "null"))
    study = Study() if name.parsed is None else load_study(name, flags.config_dir)
    plugins = [*study.plugins, *plugin_files(texts.pop("plugins", "[]"))]
    broken = load_plugins(plugins)
    modes = [item for item in for_hydra if item.startswith("hydra.mode=")]
    is_sweep = flags.multirun or bool(study.name) or "hydra.mode=MULTIRUN" in modes
    for_hydra = [*study.hydra_overrides, *(item for item in for_hydra if item not in modes)]
    composer = Composer(
        for_hydra, _added_keys(flags.overrides), flags.config_dir, flags.config_name
    )
    if is_sweep:
        choices = {key: read_choices(key, text, composer.loader) for key, text in texts.items()}
    else:
        choices = {key: [value] for key, value in single_values(texts, composer).items()}
    choices |= {"plugins": [plugins], "experiment": [study.source]}
    points = study.points(choices, composer.loader)
    _refuse_swept_command_keys(points)
    usable = without_broken(points[0].values, broken) if is_sweep else points[0].values
    config, _ = composer.resolve(usable)
    check_command(config)
    command = command_line(arguments)
    return Request(composer, study, choices, points, config, is_sweep, command, broken)


def command_line(arguments: Sequence[str]) -> str:
    """The command as it can be typed again, without its credentials."""
    return shlex.join(["python", "-m", "rlslab", *map(without_credentials, arguments)])


def command_config(
    overrides: Sequence[str], extra_keys: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """The config for a command that makes no run, such as `ui`."""
    texts, for_hydra = split_arguments(overrides)
    load_plugins(plugin_files(texts.pop("plugins", "[]")))
    composer = Composer(for_hydra, extra_keys)
    config, unused = composer.resolve(single_values(texts, composer))
    refuse_unused(unused, [config])
    check_command(config)
    return config


def address_of(config: Mapping[str, Any]) -> Address | None:
    tracking = config["tracking"]
    if tracking["name"] == "none":
        return None
    return Address.of(config["output_dir"], tracking["uri"], tracking["experiment"])


def without_broken(values: Mapping[str, Any], broken: Sequence[str]) -> dict[str, Any]:
    """The values without a choice of plugin that may be missing because its file is broken."""
    return {
        key: value
        for key, value in values.items()
        if not (broken and key in KINDS and option_name(value) not in registry.plugins(key))
    }


def _added_keys(overrides: Sequence[str]) -> dict[str, Any]:
    """Hydra's `+key=value` adds a root key of the user's own, which is stored with the run."""
    keys = (item.partition("=")[0].lstrip("+") for item in overrides if item.startswith("+"))
    return {key: None for key in keys if key.isidentifier()}


def _refuse_swept_command_keys(points: Sequence[Point]) -> None:
    def steering(point: Point) -> dict[str, Any]:
        return {k: v for k, v in point.values.items() if k.partition(".")[0] in _COMMAND_KEYS}

    first = steering(points[0])
    for other in map(steering, points):
        for key in sorted(first.keys() | other.keys()):
            if first.get(key) != other.get(key):
                raise InputError(
                    f"{key} steers the whole command and changes no number, so it cannot differ "
                    "between runs. Give it one value."
                )
