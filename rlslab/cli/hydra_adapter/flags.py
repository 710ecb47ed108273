"""Hydra's flags. Its own parser cannot be made on Python 3.14."""

import argparse
from collections.abc import Sequence
from typing import NoReturn

from rlslab.errors import InputError

_INFO = ("all", "config", "defaults", "defaults-tree", "plugins", "searchpath")


class FlagParser(argparse.ArgumentParser):
    """Every command takes the flags that find config files; the others are for runs."""

    def __init__(self, for_runs: bool = False) -> None:
        super().__init__(add_help=False)
        add = self.add_argument
        add("overrides", nargs="*", help="key=value, with dots in nested keys")
        add("--config-dir", "-cd", help="one more folder of config files")
        add("--config-path", "-cp", help="a folder that comes before the packaged conf/")
        add("--config-name", "-cn", default="config", help="the main config file")
        if not for_runs:
            self.set_defaults(multirun=False, run=False)
            return
        add("--cfg", "-c", choices=("job", "hydra", "all"), help="show the config and stop")
        add("--package", "-p", help="with --cfg: show only this part")
        add("--info", "-i", nargs="?", const="all", choices=_INFO, help="show Hydra's own facts")
        for *names, meaning in (
            ("--resolve", "with --cfg: replace interpolations by their values"),
            ("--run", "-r", "make one run"),
            ("--multirun", "-m", "sweep"),
            ("--shell-completion", "-sc", "install or remove completion, as in -sc install=bash"),
            ("--hydra-help", "show this text"),
        ):
            add(*names, action="store_true", help=meaning)

    def read(self, arguments: Sequence[str]) -> argparse.Namespace:
        if any(item.startswith("--experimental-rerun") for item in arguments):
            raise InputError("rlslab has no --experimental-rerun. Use `reproduce` on a report.")
        # Intermixed, or Python 3.11 refuses a flag between two overrides.
        return self.parse_intermixed_args(arguments)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. Settings are written key=value, without dashes; see --help.")
