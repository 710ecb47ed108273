"""Hydra's flags that show something instead of running: --cfg, --info, its help, completion."""

import argparse
from collections.abc import Callable
from typing import Any

from hydra._internal.hydra import Hydra
from omegaconf import OmegaConf

from rlslab.cli.hydra_adapter.arguments import FlagParser, escape
from rlslab.cli.hydra_adapter.command import Command
from rlslab.cli.hydra_adapter.composer import Composer, calling_hydra
from rlslab.errors import InputError
from rlslab.tracking.address import without_credentials


def show(parser: FlagParser, flags: argparse.Namespace, warn: Callable[[str], None]) -> None:
    if not (flags.hydra_help or flags.shell_completion):
        _show_config(Command(flags, warn))
        return
    hydra = Hydra("rlslab", Composer(flags, [], print).loader)
    with calling_hydra():
        if flags.hydra_help:
            hydra.hydra_help(flags.config_name, parser, flags)
        else:
            hydra.shell_completion(flags.config_name, flags.overrides)


def _show_config(command: Command) -> None:
    """Of a sweep, the first run's."""
    command.checked_plans()
    flags, configs, values = command.flags, command.configs, command.combinations[0].values
    hydra = Hydra("rlslab", command.composer.loader)
    with calling_hydra():
        if flags.info:
            overrides = [
                *command.whole_config().hydra.overrides.hydra,
                *configs.groups(values).values(),
            ]
            hydra.show_info(flags.info, flags.config_name, overrides)
            return
        shown: Any = {}
        if flags.cfg != "hydra":
            shown = OmegaConf.to_container(configs.unresolved(values))
            if flags.resolve:
                shown = escape(configs.resolved(values, 0 if command.is_sweep else None))
            shown |= {key: escape(value) for key, value in command.loaded.items() if value}
        if flags.cfg != "job":
            with calling_hydra(whole := command.whole_config()):
                del whole.hydra._content["help"], whole.hydra._content["hydra_help"]
                shown["hydra"] = OmegaConf.to_container(whole.hydra, resolve=flags.resolve)
    for key in (flags.package or "_global_").removeprefix("_global_").split("."):
        if key and not (isinstance(shown, dict) and key in shown):
            raise InputError(f"The config has no part '{flags.package}'. Leave out --package.")
        shown = shown[key] if key else shown
    text = OmegaConf.to_yaml(shown) if isinstance(shown, dict) else str(shown)
    print(without_credentials(text.rstrip()))
