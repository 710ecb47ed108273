"""`list [NAME…]`: the plugins with their settings, and the studies."""

from collections.abc import Sequence

from rlslab import registry
from rlslab.cli.hydra_adapter.command import load_study, read_command
from rlslab.cli.terminal import Terminal
from rlslab.errors import InputError, suggest
from rlslab.keys import KINDS, by_key
from rlslab.lab.study_file import packaged_studies
from rlslab.report.naming import spelled
from rlslab.settings import Plugin


def main(arguments: Sequence[str], terminal: Terminal) -> int:
    names, out = names_after_loading(arguments, terminal), terminal.out
    known = [name for kind in KINDS for name in registry.plugins(kind)] + list(packaged_studies())
    for name in set(names) - set(known):
        raise InputError(f"There is no plugin or study named '{name}'. {suggest(name, known)}")
    for kind in KINDS:
        for name, plugin in registry.plugins(kind).items():
            if name in (names or known):
                out.say(f"{kind}={name}", "bold")
                out.say(f"  {plugin.summary()}", indent="  ")
                out.table(("", ""), settings_of(plugin), "ll")
                out.say()
    studies = [
        (f"experiment={name}", load_study(path).title or "")
        for name, path in packaged_studies().items()
        if name in (names or known)
    ]
    if studies:
        out.say("Studies", "bold")
        out.table(("", ""), studies, "ll")
    return 0


def names_after_loading(arguments: Sequence[str], terminal: Terminal) -> list[str]:
    """The arguments that are no settings, once the plugins that those name are loaded."""
    command, names = read_command(arguments, terminal.warn)
    # Scripts often add output_dir and tracking to every command.
    for key in sorted(command.given.keys() - {"output_dir", "tracking"}):
        if not command.composer.is_group(key) or key in KINDS:
            raise InputError(
                f"This command takes a name and plugins=[…], and no '{key}'. Leave it out."
            )
    return names


def settings_of(plugin: type[Plugin]) -> list[tuple[str, str]]:
    """Each setting as `key=default`, with its meaning."""
    settings = by_key(plugin.kind, plugin.declared())
    return [
        (f"{key}={spelled(setting.default)}", setting.help) for key, setting in settings.items()
    ]
