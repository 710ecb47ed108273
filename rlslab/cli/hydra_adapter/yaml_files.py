"""Config and study files as editors save them, on Windows too."""

import io
import re
from pathlib import Path
from typing import Any

import yaml
from hydra._internal.config_repository import ConfigRepository
from hydra._internal.core_plugins.file_config_source import FileConfigSource
from hydra.core.config_search_path import ConfigSearchPath
from hydra.plugins.config_source import ConfigResult
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from rlslab.data.tables.encoding import marked_encoding
from rlslab.errors import InputError

_DEEPEST = 30
_OPENING_COMMENTS = re.compile(r"(?:\s*(?:#.*|---.*)\n)*")


def read_yaml(path: Path) -> Any:
    return OmegaConf.to_container(_load(path)[0])


class Repository(ConfigRepository):
    """Hydra's own takes only plain UTF-8, and misses a header behind a byte-order mark."""

    def initialize_sources(self, config_search_path: ConfigSearchPath) -> None:
        super().initialize_sources(config_search_path)
        self.sources = [
            _Folder(source.provider, source.full_path()) if source.scheme() == "file" else source
            for source in self.sources
        ]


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
        _refuse_deep_nesting(text)
        return OmegaConf.load(io.StringIO(text)), text
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"line {line} is not UTF-8 text. Save the file in UTF-8.") from None
    except (OSError, ValueError, yaml.YAMLError, OmegaConfBaseException, RecursionError) as error:
        problem = re.sub(r'in "<[\w ]+>",', "at", " ".join(str(error).split()))[:300]
        raise InputError(f"{problem}. Check its YAML syntax.") from None


def _refuse_deep_nesting(text: str) -> None:
    """Before loading, since YAML's C loader would overflow the stack."""
    depth = 0
    for event in yaml.parse(io.StringIO(text), yaml.SafeLoader):
        depth += isinstance(event, yaml.CollectionStartEvent)
        depth -= isinstance(event, yaml.CollectionEndEvent)
        if depth > _DEEPEST:
            raise ValueError(f"it is nested more than {_DEEPEST} levels deep")
