"""One run's config: the composed files, with its own values laid over them as Hydra would."""

import copy
import re
from collections.abc import Iterator, Mapping
from difflib import get_close_matches
from typing import Any

from hydra._internal.config_loader_impl import get_overrides_dirname
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import DictConfig, OmegaConf, open_dict

from rlslab import registry
from rlslab.cli.hydra_adapter.arguments import ROOT_KEYS, Typed, escape, plain, takes_text
from rlslab.cli.hydra_adapter.composer import Composer, calling_hydra
from rlslab.cli.hydra_adapter.conf_files import declared_node
from rlslab.errors import InputError, suggest
from rlslab.keys import GROUPS, KINDS, ROOT_SETTINGS, ROW_OPTIONS, setting_of
from rlslab.settings import ScaledSetting

_UNSET = dict.fromkeys(("model", "residual", "rank_by"))
LATER_KEYS = {**_UNSET, "metrics": [], "derive": {}, **ROW_OPTIONS}


class RunConfigs:
    def __init__(self, composer: Composer, extra_keys: Mapping[str, Any]) -> None:
        self.composer, self.extra_keys = composer, extra_keys
        self._templates: dict[tuple[str, ...], dict[str, Any]] = {}
        # What ${now:…} has given, so that it is one time for the whole command.
        self._cache = OmegaConf.get_cache(OmegaConf.create())

    def groups(self, values: Mapping[str, Any]) -> dict[str, str]:
        """The keys that choose config files, each with its override."""
        return {
            key: key if key.startswith("~") else f"{key}={'null' if value is None else value}"
            for key, value in values.items()
            if "." not in key.partition("@")[0] and self.composer.is_group(key)
            if not isinstance(plain(value), dict)
        }

    def unresolved(self, values: Mapping[str, Any]) -> DictConfig:
        groups = self.groups(values)
        with calling_hydra():
            config = OmegaConf.create(self._template(tuple(groups.values())))
            for key in (key for key in values if key not in groups):
                _apply(config, key, values[key])
        return config

    def resolved(self, values: Mapping[str, Any], number: int | None = None) -> dict[str, Any]:
        """`number` is the run's place in a sweep."""
        config = self.unresolved(values)
        text = str(OmegaConf.to_container(config))
        whole = self.whole(values, config, number) if "${hydra:" in text else config
        config._metadata.resolver_cache = self._cache
        with calling_hydra(whole):
            resolved: Any = OmegaConf.to_container(config, resolve=True)
        own = resolved["estimator"]
        for name, setting in (registry.declared_by("estimator", own.get("name")) or {}).items():
            # Its default depends on the data, so it must not look as if it had been given.
            if isinstance(setting, ScaledSetting) and own.get(name) is None:
                own.pop(name, None)
        return resolved

    def whole(self, values: Mapping[str, Any], job: DictConfig, number: int | None) -> DictConfig:
        """The job's config with the `hydra` node, as Hydra fills it in for one job."""
        whole = copy.deepcopy(self.composer.compose(list(self.groups(values).values())))
        typed = [f"{key}={value}" for key, value in values.items()]
        with calling_hydra(whole), open_dict(whole):
            whole.update(job)
            hydra, naming = whole.hydra, whole.hydra.job.config.override_dirname
            hydra.mode = "RUN" if number is None else "MULTIRUN"
            hydra.overrides.task = escape(typed)
            parsed = [OverridesParser.create().parse_override(f"{key}=0") for key in values]
            for override, line in zip(parsed, typed, strict=True):
                override.input_line = line
            hydra.job.override_dirname = escape(get_overrides_dirname(parsed, **naming))
            folder = "${hydra.run.dir}"
            if number is not None:
                hydra.job.num, hydra.job.id = number, str(number)
                folder = "${hydra.sweep.dir}/${hydra.sweep.subdir}"
            hydra.runtime.output_dir = f"${{rlslab.absolute:{folder}}}"
        whole._metadata.resolver_cache = self._cache
        return whole

    def _template(self, groups: tuple[str, ...]) -> dict[str, Any]:
        if groups not in self._templates:
            template: Any = OmegaConf.to_container(self.composer.compose(groups))
            del template["hydra"]
            # A config that was written for an earlier release lacks the later keys.
            template = LATER_KEYS | template
            if problem := next(_misspellings(template, (*ROOT_KEYS, *self.extra_keys)), None):
                raise InputError(f"A config file {problem}.")
            for kind in KINDS:
                if plugin := registry.get(kind, name := template[kind]["name"]):
                    template[kind] = declared_node(plugin) | template[kind]
                elif not self.composer.plugin_problems:
                    offer = suggest(name, self.composer.loader.get_group_options(kind))
                    raise InputError(f"There is no {kind} named '{name}'. {offer}")
            self._templates[groups] = {**self.extra_keys, **template}
        return self._templates[groups]


def _apply(config: DictConfig, key: str, value: Any) -> None:
    path = key.lstrip("+~")
    kind, name = setting_of(key)
    if not (
        key.startswith("+") or (kind in (*GROUPS, "derive") and name) or _has_key(config, path)
    ):
        raise InputError(f"There is no setting '{path}'. {_nearest_key(path, config)}")
    if key.startswith("~"):
        parent, _, last = path.rpartition(".")
        del OmegaConf.select(config, parent)[last]
        return
    plugin = registry.get(kind, config[kind].name) if kind in KINDS else None
    setting = plugin.declared().get(name) if plugin else None
    is_name = setting is not None and takes_text(setting)
    if isinstance(value, Typed) and value.parsed is not None:
        if setting is not None and is_name:
            value = value.as_names(setting)
        elif key in ("output_dir", "state", "model", "residual"):
            value = value.text
    # Columns and files may be named anything, so only ${hydra:…} interpolates in their names.
    known = () if kind == "data" and is_name else config.keys()
    OmegaConf.update(config, path, _interpolating(plain(value), known), force_add=True)
    if key in ROOT_SETTINGS:
        # It also wins over a preset's own value.
        config[kind][name] = f"${{{key}}}"


def _has_key(config: DictConfig, path: str) -> bool:
    """Without resolving anything: a value may be `???`, or refer to one that is not set yet."""
    node: Any = OmegaConf.to_container(config)
    for part in path.split("."):
        node = {str(i): item for i, item in enumerate(node)} if isinstance(node, list) else node
        if not isinstance(node, dict) or part not in node:
            return False
        node = node[part]
    return True


def _interpolating(value: Any, keys: Any) -> Any:
    """`${…}` interpolates where it names one of the keys or a resolver, and is text otherwise."""
    if isinstance(value, list):
        return [_interpolating(item, keys) for item in value]
    if isinstance(value, dict):
        return {name: _interpolating(item, keys) for name, item in value.items()}
    found = re.search(r"\$\{([\w.]+)([:}])", value) if isinstance(value, str) else None
    if found is None or found[0] == "${hydra:":
        return value if found else escape(value)
    is_key = found[1].startswith(".") or found[1].partition(".")[0] in keys
    return value if keys and (found[2] == ":" or is_key) else escape(value)


def _nearest_key(key: str, config: DictConfig) -> str:
    for group in GROUPS:
        if key in config[group].keys() and key != "name":  # noqa: SIM118
            return f"Did you mean '{'lambda' if key == 'lam' else f'{group}.{key}'}'?"
    group, dot, name = key.partition(".")
    offer = suggest(group, map(str, config))
    return offer.replace("'? ", f".{name}'? ", 1) if dot else offer


def _misspellings(template: dict[str, Any], known: tuple[str, ...]) -> Iterator[str]:
    """A config file may have keys of its own, but not ones that look like rlslab's."""
    for key in sorted(set(ROOT_KEYS) - template.keys() - {"experiment"}):
        yield f"lacks the key '{key}'. Start its `defaults` list with `- config`"
    for group in GROUPS:
        if not isinstance(template[group], dict) or "name" not in template[group]:
            yield f"does not choose the {group}. Write `- override /{group}: NAME` under `defaults`"
    if isinstance(template.get("experiment"), dict):
        yield "puts its keys under `experiment`. Make its first line `# @package _global_`"
    for key in map(str, template):
        if key in known or f"${{{key}" in str(template):
            continue
        group, dot, name = key.partition(".")
        if dot and group in GROUPS:
            yield f"has the key '{key}'. Hydra nests its keys: write `{group}: {{{name}: …}}`"
        for near in ["lambda"] if key == "lam" else get_close_matches(key, known, 1, 0.8):
            yield f"has the key '{key}', which has no effect. Did you mean '{near}'?"
