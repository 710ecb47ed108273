"""`reproduce DIR`: compute a report's runs again, and compare."""

import argparse
from collections.abc import Sequence
from contextlib import redirect_stdout

from rlslab.cli.terminal import Terminal
from rlslab.lab.reproduce import TOLERANCE, reproduce


def main(arguments: Sequence[str], terminal: Terminal) -> int:
    parser = argparse.ArgumentParser(
        prog="python -m rlslab reproduce",
        description="Compute a report's runs again and compare them with its results.csv. "
        "This runs any plugin files in the report's folder.",
    )
    parser.add_argument("folder", metavar="DIR", help="the report's folder")
    parser.add_argument("--data", metavar="FOLDER", help="where the data files are now")
    rounding = "the relative difference that still counts as rounding (default: %(default)g)"
    parser.add_argument("--tolerance", type=float, default=TOLERANCE, help=rounding)
    with redirect_stdout(terminal.out.stream):
        options = parser.parse_args(arguments)
    outcome = reproduce(**vars(options), on_finding=terminal.out.say)
    terminal.out.say(outcome.verdict)
    return int(not outcome)
