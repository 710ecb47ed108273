"""Hydra's composition of `conf/`, with a config node for each plugin's declared settings."""

import copy
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

import yaml
from hydra import version
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.hydra import Hydra
from hydra._internal.utils import create_config_search_path
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.config_store import ConfigStore
from hydra.errors import HydraException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from rlslab import registry
from rlslab.cli.locations import packaged
from rlslab.cli.overrides import Typed, escape, plain
from rlslab.data.base import DataSource
from rlslab.errors import InputError, suggest
from rlslab.settings import Plugin

KINDS = ("estimator", "data")
GROUPS = (*KINDS, "tracking")
ROOT_SETTINGS = {"lambda": "lam", "p0": "p0"}
"""Root key -> the estimator's setting that it stands for."""


class Composer:
    """Turns chosen values into resolved configs.

    Hydra takes about 0.1 s to compose, so it does so once for each choice of groups; the
    values of a sweep's runs are then laid over copies of that.
    """

    def __init__(
        self,
        hydra_overrides: Sequence[str] = (),
        extra_keys: Mapping[str, Any] | None = None,
        config_dir: str | None = None,
        config_name: str | None = None,
    ) -> None:
        self.hydra_overrides = list(hydra_overrides)
        self.extra_keys = dict(extra_keys or {})
        self.config_name = config_name or "config"
        self._templates: dict[tuple[str, ...], dict[str, Any]] = {}
        version.setbase("1.3")
        _store_declared_settings()
        search_path = create_config_search_path(f"file://{packaged('conf')}")
        if config_dir is not None:
            if not Path(config_dir).is_dir():
                raise InputError(f"The config folder '{config_dir}' does not exist.")
            folder = f"file://{Path(config_dir).resolve()}"
            search_path.prepend("command-line", folder, SearchPathQuery(provider="schema"))
        self.loader = ConfigLoaderImpl(search_path)
        self.hydra = Hydra("rlslab", self.loader)

    def compose(self, overrides: Sequence[str] = ()) -> DictConfig:
        """Hydra's own composition, with its `hydra` node."""
        with hydra_errors():
            chosen = [*self.hydra_overrides, *overrides]
            return self.loader.load_configuration(self.config_name, chosen, RunMode.RUN)

    def unresolved(self, values: Mapping[str, Any]) -> tuple[dict[str, Any], set[str]]:
        """The config with these values, and the keys that its groups have no use for."""
        config = copy.deepcopy(self._template(values))
        unused = {k for k, name in ROOT_SETTINGS.items() if name not in config["estimator"]}
        for key, value in values.items():
            group, _, name = key.partition(".")
            if key in GROUPS:
                continue
            if group not in GROUPS:
                if key not in config:
                    raise InputError(f"There is no setting '{key}'. {_nearest_key(key, config)}")
                if key == "output_dir" and isinstance(value, Typed) and value.parsed is not None:
                    value = value.text
                config[key] = _as_node(plain(value), config)
                if key in ROOT_SETTINGS and key not in unused:
                    # It also wins over a preset's own value.
                    config["estimator"][ROOT_SETTINGS[key]] = f"${{{key}}}"
            elif name not in config[group]:
                unused.add(key)
            else:
                if group in KINDS and isinstance(value, Typed):
                    setting = registry.find(group, config[group]["name"]).declared()[name]
                    value = value.suited_to(setting)
                # Columns and files may be named anything, so data settings never interpolate.
                node = escape(value) if group == "data" else _as_node(plain(value), config)
                config[group][name] = node
        return config, unused & values.keys()

    def resolve(self, values: Mapping[str, Any]) -> tuple[dict[str, Any], set[str]]:
        """As `unresolved`, with every interpolation replaced by its value."""
        config, unused = self.unresolved(values)
        with hydra_errors():
            resolved = OmegaConf.to_container(OmegaConf.create(config), resolve=True)
        return cast(dict[str, Any], resolved), unused

    def _template(self, values: Mapping[str, Any]) -> dict[str, Any]:
        chosen = {group: option_name(values[group]) for group in GROUPS if group in values}
        overrides = tuple(f"{group}={name}" for group, name in chosen.items())
        if overrides not in self._templates:
            for group, name in chosen.items():
                self._check_option(group, name)
            template = cast(dict[str, Any], OmegaConf.to_container(self.compose(overrides)))
            del template["hydra"]
            estimator = registry.find("estimator", template["estimator"]["name"])
            if template["p0"] == math.inf and not estimator.starts_exactly:
                # The default on measured data is not for a plugin that cannot take it.
                template["p0"] = DataSource.default_p0
            extra = {key: value for key, value in self.extra_keys.items() if key not in template}
            self._templates[overrides] = template | extra
        return self._templates[overrides]

    def _check_option(self, group: str, name: str) -> None:
        options = self.loader.get_group_options(group)
        if name not in options:
            if group in KINDS:
                registry.find(group, name)
            raise InputError(f"There is no {group} named '{name}'. {suggest(name, options)}")


def option_name(value: Any) -> str:
    return value.text if isinstance(value, Typed) else str(value)


@contextmanager
def hydra_errors() -> Iterator[None]:
    """Hydra's, OmegaConf's and YAML's complaints as one short message."""
    try:
        yield
    except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
        cause = error if str(error) else error.__cause__
        text = re.split(r"\n\s*(?:full_key|To append|Config search|Available|See http)", str(cause))
        message = " ".join(text[0].split()).rstrip(".")
        remedy = "Check its spelling; --cfg all shows every key."
        if isinstance(error, MissingConfigException) and error.options:
            remedy = suggest(str(error.missing_cfg_file).rpartition("/")[2], error.options)
        raise InputError(f"{message}. {remedy}") from None


def _store_declared_settings() -> None:
    store = ConfigStore.instance()
    for kind in KINDS:
        for name, plugin in registry.plugins(kind).items():
            has_yaml = (packaged("conf") / kind / f"{name}.yaml").is_file()
            group = f"declared/{kind}" if has_yaml else kind
            store.store(name, _declared_node(plugin), group, package="_global_")


def _declared_node(plugin: type[Plugin]) -> dict[str, Any]:
    settings = {key: escape(_as_data(item.default)) for key, item in plugin.declared().items()}
    node: dict[str, Any] = {plugin.kind: {"name": plugin.name, **settings}}
    if plugin.kind == "data":
        return {**node, "p0": _as_data(getattr(plugin, "default_p0", None))}
    shared = {name: f"${{{key}}}" for key, name in ROOT_SETTINGS.items() if name in settings}
    node["estimator"].update(shared)
    return node


def _as_data(default: Any) -> Any:
    """OmegaConf refuses NumPy's types and complex numbers, which settings also take as text."""
    default = default.tolist() if hasattr(default, "tolist") else default
    if isinstance(default, list | tuple):
        return [_as_data(item) for item in default]
    return default if isinstance(default, int | float | dict | None) else str(default)


def _as_node(value: Any, config: Mapping[str, Any]) -> Any:
    """`${…}` interpolates where it names a key or a resolver, and is text otherwise."""
    found = re.search(r"\$\{([\w.]+)([:}])", value) if isinstance(value, str) else None
    interpolates = found and (found[2] == ":" or found[1].partition(".")[0] in config)
    return value if interpolates else escape(value)


def _nearest_key(key: str, config: Mapping[str, Any]) -> str:
    for group in GROUPS:
        if key in config[group] and key != "name":
            return f"Did you mean '{'lambda' if key == 'lam' else f'{group}.{key}'}'?"
    group, dot, name = key.partition(".")
    offer = suggest(group, config)
    return offer.replace("'? ", f".{name}'? ", 1) if dot else offer
