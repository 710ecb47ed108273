"""From a user's `key=value` arguments to a checked `RunSpec` and its resolved config."""

import sys
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from rlslab import registry
from rlslab.cli.composer import GROUPS, KINDS, ROOT_SETTINGS, Composer
from rlslab.cli.overrides import (
    is_for_hydra,
    read_choices,
    read_value,
    refuse_sweep,
    split_argument,
)
from rlslab.errors import InputError, suggest
from rlslab.job import SIZES
from rlslab.result import Note, RunSpec
from rlslab.settings import Plugin, Setting, choice, flag, integer
from rlslab.tracking.address import without_credentials


def _folder_name(value: Any) -> str:
    if not isinstance(value, str) or not value:
        raise ValueError("the name of a folder.")
    return value


# The defaults and meanings are in conf/config.yaml.
_COMMAND_CHECKS: dict[str, Setting[Any]] = {
    "output_dir": Setting("", "", _folder_name),
    "format": choice("table", "", ("table", "json")),
    "threads": integer(None, "", at_least=1),
    "fresh": flag(False, ""),
    "report": flag(False, ""),
    "export": flag(False, ""),
}


def compose_spec(
    overrides: list[str], extra_keys: Mapping[str, Any] | None = None
) -> tuple[RunSpec, dict[str, Any]]:
    """The one run that the overrides describe; `extra_keys` are more root keys with defaults."""
    texts, for_hydra = split_arguments(overrides)
    plugins = plugin_files(texts.pop("plugins", "[]"))
    load_plugins(plugins)
    composer = Composer(for_hydra, extra_keys)
    config, unused = composer.resolve({**single_values(texts, composer), "plugins": plugins})
    refuse_unused(unused - ROOT_SETTINGS.keys(), [config])
    check_command(config)
    return checked(config)


def split_arguments(arguments: Sequence[str]) -> tuple[dict[str, str], list[str]]:
    """The text of each of rlslab's keys (the last one wins), and Hydra's own overrides."""
    ours = dict(split_argument(item) for item in arguments if not is_for_hydra(item))
    return ours, [item for item in arguments if is_for_hydra(item)]


def single_values(texts: Mapping[str, str], composer: Composer) -> dict[str, Any]:
    values = {}
    for key, text in texts.items():
        values[key], *others = read_choices(key, text, composer.loader)
        if others:
            raise refuse_sweep(key, text)
    return values


def plugin_files(text: str) -> list[str]:
    """The files in `plugins=[a.py,b.py]`; the brackets may be left out."""
    text = text.strip()
    return read_value(text if text.startswith("[") and text.endswith("]") else f"[{text}]").words


def load_plugins(files: Iterable[str]) -> list[str]:
    """Load plugin files. Each broken plugin is named on stderr, and in the list returned."""
    problems = [
        f"The installed plugin '{name}' is broken ({error}). Mend or uninstall it."
        for name, error in registry.broken_plugins().items()
    ]
    for file in files:
        try:
            registry.load_plugin_file(file)
        except InputError as error:
            if not Path(file).expanduser().is_file():
                raise
            problems.append(str(error))
    for problem in problems:
        print(f"Warning: {problem}", file=sys.stderr)
    return problems


def check_command(config: dict[str, Any]) -> None:
    """Check, in place, the keys that steer the command and not its numbers."""
    config.update({key: item.checked(config[key], key) for key, item in _COMMAND_CHECKS.items()})


def refuse_unused(keys: Iterable[str], configs: Sequence[Mapping[str, Any]]) -> None:
    """Raise the error for a key that none of the chosen plugins has."""
    for key in sorted(keys):
        group, _, name = key.partition(".") if "." in key else ("estimator", "", key)
        owners = dict.fromkeys(config[group]["name"] for config in configs)
        known = dict.fromkeys(item for config in configs for item in config[group])
        subject = f"{group}={','.join(owners)} has no setting '{name}'."
        others = [
            other
            for other, plugin in (registry.plugins(group) if group in KINDS else {}).items()
            if ROOT_SETTINGS.get(key, name) in plugin.declared()
        ]
        if others:
            choices = " or ".join(f"{group}={other}" for other in others[:4])
            raise InputError(f"{subject} Leave out {key}, or choose {choices}.")
        del known["name"]
        raise InputError(f"{subject} {suggest(name, known)}")


def notes_on_unused(keys: Iterable[str], estimator: str) -> list[Note]:
    return [
        Note("unused_setting", f"{estimator} has no {key}, so {key} has no effect.", False)
        for key in sorted(ROOT_SETTINGS.keys() & keys)
    ]


def spec_as_given(config: Mapping[str, Any]) -> RunSpec:
    """The spec even if it is faulty, so that a failed run can be shown beside the others."""
    estimator, data = (_usual_form(kind, config[kind]) for kind in KINDS)
    sizes = {key: config[key] for key in SIZES}
    return RunSpec(config["estimator"]["name"], config["data"]["name"], estimator, data, **sizes)


def make_plugins(spec: RunSpec) -> tuple[Plugin, Plugin]:
    """The estimator and the data; neither reads a file or computes."""
    estimator = registry.find("estimator", spec.estimator)(**spec.estimator_settings)
    return estimator, registry.find("data", spec.data)(**spec.data_settings)


def checked(config: Mapping[str, Any]) -> tuple[RunSpec, dict[str, Any]]:
    """The spec and the config, with every value checked and in its usual form."""
    given = spec_as_given(config)
    estimator, data = make_plugins(given)
    sizes: dict[str, Any] = {k: item.checked(config[k], k) for k, item in SIZES.items()}
    settings = dict(estimator.settings)
    spec = replace(given, estimator_settings=settings, data_settings=dict(data.settings), **sizes)
    shared = {key: settings.get(name) for key, name in ROOT_SETTINGS.items()}
    groups = {
        "estimator": {"name": spec.estimator, **settings},
        "data": {"name": spec.data, **spec.data_settings},
    }
    return spec, publishable({**config, **sizes, **shared, **groups})


def _usual_form(kind: str, node: Mapping[str, Any]) -> dict[str, Any]:
    settings = {key: value for key, value in node.items() if key != "name"}
    plugin = registry.plugins(kind).get(node["name"])
    for key, setting in plugin.declared().items() if plugin else ():
        # A plugin's own check may raise anything; making the plugin reports that.
        with suppress(Exception):
            settings[key] = setting.checked(settings[key], key)
    return settings


def publishable(config: Mapping[str, Any]) -> dict[str, Any]:
    """The config with its groups first, and without the credentials in `tracking.uri`."""
    tracking = dict(config["tracking"])
    if tracking.get("uri"):
        tracking["uri"] = without_credentials(str(tracking["uri"]))
    return {**dict.fromkeys(GROUPS), **config, "tracking": tracking}
