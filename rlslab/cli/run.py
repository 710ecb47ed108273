"""The command without a name: a run, a sweep or a study, with Hydra's own flags."""

import argparse
from collections.abc import Sequence
from contextlib import redirect_stdout
from typing import Any, NoReturn

from hydra._internal.utils import get_args_parser
from omegaconf import OmegaConf

from rlslab.cli.composer import GROUPS, Composer, hydra_errors, option_name
from rlslab.cli.config import publishable
from rlslab.cli.overrides import escape
from rlslab.cli.plan import plan_all
from rlslab.cli.request import Request, read_request
from rlslab.cli.terminal import Terminal
from rlslab.errors import InputError


def run(arguments: Sequence[str], terminal: Terminal) -> int:
    parser = get_args_parser()
    parser.error = _refuse  # type: ignore[method-assign]
    # Intermixed, or Python 3.11 refuses a flag between two overrides.
    flags = parser.parse_intermixed_args(arguments)
    if flags.config_path or flags.experimental_rerun:
        raise InputError(
            "rlslab has no --config-path or --experimental-rerun. "
            "Use --config-dir for your own configs, and `reproduce` to run a report again."
        )
    if flags.hydra_help or flags.shell_completion:
        hydra = Composer().hydra
        with hydra_errors(), redirect_stdout(terminal.out.stream):
            if flags.hydra_help:
                hydra.hydra_help("config", parser, flags)
            else:
                hydra.shell_completion("config", flags.overrides)
        return 0
    request = read_request(flags, arguments)
    planned = plan_all(request)
    if flags.cfg or flags.info:
        _show_config(request, flags, terminal)
        return 0
    if request.is_sweep or planned[0].is_search:
        from rlslab.cli.sweep import SweepCommand

        return SweepCommand(request, planned, terminal).run()
    from rlslab.cli.single import run_single

    return run_single(request, planned[0], terminal)


def _show_config(request: Request, flags: argparse.Namespace, terminal: Terminal) -> None:
    """`--cfg` and `--info`; of a sweep they show the first run."""
    composer, values = request.composer, request.points[0].values
    groups = [f"{group}={option_name(values[group])}" for group in GROUPS if group in values]
    if flags.info:
        with hydra_errors(), redirect_stdout(terminal.out.stream):
            overrides = [*composer.hydra_overrides, *groups]
            composer.hydra.show_info(flags.info, composer.config_name, overrides)
        return
    config = escape(request.config) if flags.resolve else composer.unresolved(values)[0]
    shown: Any = {} if flags.cfg == "hydra" else publishable(config)
    if flags.cfg != "job":
        whole = composer.hydra.get_sanitized_hydra_cfg(composer.compose(groups))
        shown["hydra"] = OmegaConf.to_container(whole.hydra)
    for key in (flags.package or "_global_").removeprefix("_global_").split("."):
        if key and not (isinstance(shown, dict) and key in shown):
            raise InputError(f"The config has no part '{flags.package}'. Leave out --package.")
        shown = shown[key] if key else shown
    terminal.out.line(OmegaConf.to_yaml(shown).rstrip() if isinstance(shown, dict) else str(shown))


def _refuse(message: str) -> NoReturn:
    raise InputError(f"{message}. Settings are written key=value, without dashes; see --help.")
