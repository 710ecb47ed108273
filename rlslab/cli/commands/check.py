"""`check NAME…`: test plugins against the contract."""

from collections.abc import Sequence

from rlslab.cli.commands.listing import names_after_loading
from rlslab.cli.terminal import Terminal
from rlslab.errors import InputError
from rlslab.testing import check_plugin


def main(arguments: Sequence[str], terminal: Terminal) -> int:
    names, out, failures = names_after_loading(arguments, terminal), terminal.out, 0
    if not names:
        raise InputError("Name the plugin to check, as in `check my_rls 'plugins=[my.py]'`.")
    for name in names:
        with terminal.working("Checking"):
            checks = check_plugin(name)
        for item in checks:
            detail = f": {item.detail}" if item.detail else ""
            mark, style = ("ok  ", "") if item.passed else ("FAIL", "red")
            out.say(f"{mark}  {item.name}{detail}", style, indent=" " * 6)
        passed = sum(item.passed for item in checks)
        out.say(f"{name} passes {passed} of {len(checks)} checks.", "bold")
        failures += len(checks) - passed
    return int(failures > 0)
