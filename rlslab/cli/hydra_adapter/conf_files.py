"""Config and study files: reading them as editors save them, and making those of the plugins.

`make conf` runs this module to write conf/estimator/*.yaml and conf/data/*.yaml.
"""

import io
import json
import re
from functools import lru_cache
from pathlib import Path
from typing import Any

import yaml
from hydra._internal.config_repository import ConfigRepository
from hydra._internal.core_plugins.file_config_source import FileConfigSource
from hydra.core.config_search_path import ConfigSearchPath
from hydra.core.object_type import ObjectType
from hydra.plugins.config_source import ConfigResult, ConfigSource
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from rlslab import registry
from rlslab.cli.hydra_adapter.arguments import escape
from rlslab.data.tables.encoding import marked_encoding
from rlslab.errors import InputError
from rlslab.keys import KINDS, ROOT_SETTINGS, key_of
from rlslab.lab.locations import packaged
from rlslab.lab.study import Study, study_of
from rlslab.settings import Plugin, ScaledSetting
from rlslab.text import spelled

_DEEPEST = 30
_OPENING_COMMENTS = re.compile(r"(?:\s*(?:#.*|---.*)\n)*")


def load_study(path: Path) -> Study:
    try:
        return study_of(OmegaConf.to_container(_load(path)[0]), path)
    except InputError as error:
        raise InputError(f"The study file '{path}' cannot be used: {error}") from None


class Repository(ConfigRepository):
    """Hydra's own takes only plain UTF-8, and misses a header behind a byte-order mark."""

    def initialize_sources(self, config_search_path: ConfigSearchPath) -> None:
        super().initialize_sources(config_search_path)
        self.sources = [
            _Folder(source.provider, source.full_path()) if source.scheme() == "file" else source
            for source in self.sources
        ]

    def _find_object_source(
        self, config_path: str, object_type: ObjectType | None
    ) -> ConfigSource | None:
        if object_type == ObjectType.CONFIG and gives_way(config_path):
            ours = f"file://{packaged('conf').resolve()}"
            for source in self.sources:
                if source.full_path() != ours and source.is_config(config_path):
                    return source
        return super()._find_object_source(config_path, object_type)


def gives_way(config_path: str) -> bool:
    """Does a user's plugin or config file of this name win over the packaged file?"""
    kind, _, name = config_path.removesuffix(".yaml").partition("/")
    return kind in KINDS and not registry.is_reserved(kind, name)


class _Folder(FileConfigSource):
    def load_config(self, config_path: str) -> ConfigResult:
        path = Path(self.path, self._normalize_file_name(config_path))
        try:
            config, text = _load(path)
            header = self._header(text)
        except InputError as error:
            raise InputError(f"The config file '{path}' cannot be used: {error}") from None
        return ConfigResult(self.provider, self.full_path(), config, header)

    def _header(self, text: str) -> dict[str, str | None]:
        try:
            header = self._get_header_dict(text)
        except ValueError as error:
            raise InputError(f"{error}. Write its first line like `# @package _global_`.") from None
        opening = _OPENING_COMMENTS.match(text)
        is_meant = opening and re.search(r"^\s*#\s*@package +_global_\s*$", opening[0], re.M)
        if is_meant and header["package"] is None:
            raise InputError(
                "Hydra reads `# @package _global_` only on the first line. Move it up."
            )
        return header


def _load(path: Path) -> tuple[Any, str]:
    """The config and its text."""
    try:
        content = path.read_bytes()
        text = content.decode(marked_encoding(content) or "utf-8").removeprefix("\ufeff")
        return OmegaConf.create(_parsed(text)), text
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"line {line} is not UTF-8 text. Save the file in UTF-8.") from None
    except (OSError, ValueError, yaml.YAMLError, OmegaConfBaseException, RecursionError) as error:
        problem = re.sub(r'in "<[\w ]+>",', "at", " ".join(str(error).split()))[:300]
        raise InputError(f"{problem}. Check its YAML syntax.") from None


@lru_cache(maxsize=64)
def _parsed(text: str) -> Any:
    """Hydra reads each file several times for every combination of groups."""
    _refuse_deep_nesting(text)
    return OmegaConf.to_container(OmegaConf.load(io.StringIO(text)))


def _refuse_deep_nesting(text: str) -> None:
    """Before loading, since YAML's C loader would overflow the stack."""
    depth = 0
    for event in yaml.parse(io.StringIO(text), yaml.SafeLoader):
        depth += isinstance(event, yaml.CollectionStartEvent)
        depth -= isinstance(event, yaml.CollectionEndEvent)
        if depth > _DEEPEST:
            raise ValueError(f"it is nested more than {_DEEPEST} levels deep")


def declared_node(plugin: type[Plugin]) -> dict[str, Any]:
    """A plugin's settings with their defaults, as its config file has them."""
    node = {"name": plugin.name}
    for name, setting in plugin.declared().items():
        key = key_of(plugin.kind, name)
        default = None if isinstance(setting, ScaledSetting) else setting.default
        node[name] = f"${{{key}}}" if key in ROOT_SETTINGS else escape(_as_data(default))
    return node


def _as_data(default: Any) -> Any:
    """OmegaConf refuses NumPy's types and complex numbers, which settings also take as text."""
    default = default.tolist() if hasattr(default, "tolist") else default
    if isinstance(default, list | tuple):
        return [_as_data(item) for item in default]
    return default if isinstance(default, int | float | dict | None) else str(default)


def conf_text(plugin: type[Plugin]) -> str:
    node = declared_node(plugin)
    lines = {name: f"{name}: {_as_yaml(node[name])}" for name in plugin.declared()}
    width = max(map(len, lines.values()), default=0)
    settings = (f"{lines[name]:{width}}  # {item.help}" for name, item in plugin.declared().items())
    return "\n".join([f"# {plugin.summary()}", f"name: {plugin.name}", *settings, ""])


def _as_yaml(value: object) -> str:
    return spelled(value) if isinstance(value, str | float) else json.dumps(value)


if __name__ == "__main__":
    for kind in KINDS:
        for name, plugin in registry.plugins(kind).items():
            if plugin.is_built_in():
                (packaged("conf") / kind / f"{name}.yaml").write_text(conf_text(plugin), "utf-8")
