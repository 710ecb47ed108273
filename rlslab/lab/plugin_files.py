"""A command's plugin files. A broken one is named in a warning, and stops only its own runs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from rlslab import registry
from rlslab.errors import InputError


@dataclass
class PluginFiles:
    warn: Callable[[str], None]
    files: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    """A message for each broken plugin, installed ones included."""

    def load(self, files: Sequence[str]) -> None:
        problems = [
            f"The installed plugin '{name}' is broken ({error}). Fix or uninstall it."
            for name, error in registry.broken_plugins().items()
        ]
        for file in (file for file in files if file not in self.files):
            self.files.append(file)
            try:
                registry.load_plugin_file(file)
            except InputError as error:
                if not Path(file).expanduser().is_file():
                    raise
                problems.append(str(error))
        for problem in (one for one in problems if one not in self.problems):
            self.problems.append(problem)
            self.warn(f"Warning: {problem}")
