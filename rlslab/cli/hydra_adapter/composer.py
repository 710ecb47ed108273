"""Hydra's composition of the config files, with the plugins that they name loaded."""

import argparse
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import yaml
from hydra import version
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.utils import create_config_search_path
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.utils import setup_globals
from hydra.errors import HydraException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from rlslab import registry
from rlslab.cli.hydra_adapter.conf_files import Repository, declared_node, gives_way
from rlslab.errors import InputError, suggest
from rlslab.keys import GROUPS, KINDS
from rlslab.lab.locations import packaged


class Composer:
    """Hydra takes about 0.1 s to compose, so it does so once for each choice of config groups."""

    def __init__(
        self, flags: argparse.Namespace, overrides: Sequence[str], warn: Callable[[str], None]
    ) -> None:
        self.config_name, self.warn = flags.config_name, warn
        self.plugin_files: list[str] = []
        self.plugin_problems: list[str] = []
        """A message for each broken plugin, installed ones included."""
        self.loads_configs_plugins = True
        self._overrides = list(overrides)
        self._composed: dict[tuple[str, ...], DictConfig] = {}
        version.setbase("1.3")
        setup_globals()
        for name, error in registry.broken_plugins().items():
            self._note(f"The installed plugin '{name}' is broken ({error}). Fix or uninstall it.")
        self.load_plugins([])
        self.loader = ConfigLoaderImpl(_search_path(flags, warn))
        self.loader.repository = Repository(self.loader.config_search_path)
        with calling_hydra():
            # So that groups are also looked for in the folders of hydra.searchpath.
            widen: Any = self.loader._process_config_searchpath
            parsed = OverridesParser.create().parse_overrides(self._overrides)
            widen(self.config_name, parsed, self.loader.repository)

    def put_first(self, overrides: Sequence[str]) -> None:
        """Add overrides that those of the command line win over."""
        if overrides:
            self._overrides[:0] = overrides
            self._composed.clear()

    def load_plugins(self, files: Sequence[str]) -> None:
        """Load the files, and make a config for each plugin that is not built in."""
        for file in (file for file in files if file not in self.plugin_files):
            self.plugin_files.append(file)
            # Its plugins may take the place of built-in ones.
            self._composed.clear()
            try:
                registry.load_plugin_file(file)
            except InputError as error:
                if not Path(file).expanduser().is_file():
                    raise
                self._note(str(error))
        for kind in KINDS:
            for name, plugin in registry.plugins(kind).items():
                if not plugin.is_built_in():
                    ConfigStore.instance().store(name, declared_node(plugin), kind)

    def _note(self, problem: str) -> None:
        """A broken plugin stops only its own runs."""
        self.plugin_problems.append(problem)
        self.warn(f"Warning: {problem}")

    def is_group(self, key: str) -> bool:
        return self.loader.repository.group_exists(key.lstrip("+~").partition("@")[0])

    def compose(self, groups: Sequence[str] = ()) -> DictConfig:
        """Hydra's own composition, with its `hydra` node. Do not change it."""
        if tuple(groups) not in self._composed:
            with calling_hydra():
                config = self._load([*self._overrides, *groups], [])
                with calling_hydra(config):
                    files = OmegaConf.select(config, "plugins") or []
                    files = [files] if isinstance(files, str) else [str(file) for file in files]
                self._refuse_overridden_settings()
            if self.loads_configs_plugins and not set(files) <= set(self.plugin_files):
                self.load_plugins(files)
                return self.compose(groups)
            self._composed[tuple(groups)] = config
        return self._composed[tuple(groups)]

    def _refuse_overridden_settings(self) -> None:
        """config.yaml comes before its groups, so that their files can set root keys too."""
        main: Any = self.loader.repository.load_config(self.config_name)
        is_first = main.defaults_list and main.defaults_list[0].is_self()
        group = next((group for group in GROUPS if group in main.config), None)
        if group and is_first and self.config_name == "config":
            raise InputError(
                f"config.yaml has settings under `{group}`, which the file in {group}/ would "
                "replace. Edit that file, or move `_self_` below the groups in `defaults`."
            )

    def _load(self, overrides: list[str], tried: list[str]) -> DictConfig:
        try:
            return self.loader.load_configuration(self.config_name, overrides, RunMode.RUN)
        except MissingConfigException as error:
            kind, _, name = (missing := str(error.missing_cfg_file)).partition("/")
            if kind not in KINDS or not name.isidentifier() or missing in tried:
                raise
        # The config may name the plugin's file itself, so for now its name stands in for it.
        store = ConfigStore.instance()
        store.store(name, {"name": name}, kind)
        try:
            return self._load(overrides, [*tried, missing])
        finally:
            del store.repo[kind][f"{name}.yaml"]


@contextmanager
def calling_hydra(config: DictConfig | None = None) -> Iterator[None]:
    """Within it, Hydra's, OmegaConf's and YAML's complaints become one short message.

    `${hydra:…}` reads `config` meanwhile. A caller's own Hydra application is left alone.
    """
    holder: Any = HydraConfig.instance()
    before = holder.cfg
    holder.cfg = before if config is None else config
    try:
        yield
    except RecursionError:
        raise InputError("A config or a value is nested too deeply. Flatten it.") from None
    except (HydraException, OmegaConfBaseException, yaml.YAMLError, UnicodeError) as error:
        cause = error if str(error) else error.__cause__
        text = re.split(r"\n\s*(?:full_key|Config search|Available|See http)", str(cause))
        message = " ".join(text[0].split()).rstrip(".")[:400]
        remedy = "Check its spelling; --cfg all shows every key."
        if isinstance(error, MissingConfigException) and error.options:
            remedy = suggest(str(error.missing_cfg_file).rpartition("/")[2], error.options)
        raise InputError(f"{message}. {remedy}") from None
    finally:
        holder.cfg = before


def _search_path(flags: argparse.Namespace, warn: Callable[[str], None]) -> Any:
    for folder in filter(None, (flags.config_dir, flags.config_path)):
        if not Path(folder).is_dir():
            raise InputError(f"The config folder '{folder}' does not exist. Check the path.")
    ours, last = packaged("conf"), SearchPathQuery(provider="schema")
    search_path = create_config_search_path(f"file://{Path(flags.config_path or ours).resolve()}")
    if flags.config_path:
        search_path.prepend("rlslab", f"file://{ours.resolve()}", last)
    if flags.config_dir:
        theirs = Path(flags.config_dir).resolve()
        search_path.prepend("command-line", f"file://{theirs}", last)
        for file in sorted(ours.rglob("*.yaml")):
            twin = theirs / file.relative_to(ours)
            is_hidden = not (flags.config_path or gives_way(file.relative_to(ours).as_posix()))
            if is_hidden and twin.is_file() and twin.read_bytes() != file.read_bytes():
                warn(
                    f"Warning: {twin} is ignored, because a packaged file has the same name. "
                    "Use --config-path to read it."
                )
    return search_path
