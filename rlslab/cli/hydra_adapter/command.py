"""What a command line and its config files ask for: the runs, and how to make them."""

import argparse
import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

from hydra.core.utils import env_override
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from rlslab.cli.hydra_adapter import arguments, features
from rlslab.cli.hydra_adapter.composer import Composer, hydra_errors, hydra_resolver
from rlslab.cli.hydra_adapter.flags import FlagParser
from rlslab.cli.hydra_adapter.launcher import HydraLauncher
from rlslab.cli.hydra_adapter.run_config import RunConfigs
from rlslab.cli.hydra_adapter.yaml_files import read_yaml
from rlslab.data.file_settings import file_path
from rlslab.errors import InputError
from rlslab.lab.plan import Plan, plan_all
from rlslab.lab.request import Request, refuse_unused, request_for
from rlslab.lab.study import Choices, Study, find_study, study_of
from rlslab.lab.workspace import Workspace, workspace_for
from rlslab.ranking import criteria
from rlslab.settings import Setting, choice, flag, integer


def _figures(value: Any) -> bool | list[str]:
    with suppress(ValueError):
        return flag(False, "").parse(value)
    names = value if isinstance(value, list) else [value]
    if not all(isinstance(name, str) for name in names):
        raise ValueError("true, false, first, a figure's name, or a list of names")
    return names


# The defaults and meanings are in conf/config.yaml.
_CHECKS: dict[str, Setting[Any]] = {
    "output_dir": Setting("", "", file_path("").parse),
    "model": file_path(""),
    "rank_by": Setting(None, "", lambda name: criteria.checked(str(name))),
    "format": choice("table", "", ("table", "json")),
    "threads": integer(None, "", at_least=1, at_most=4096),
    **dict.fromkeys(("fresh", "report"), flag(False, "")),
    "export": Setting(False, "", _figures),
}

OmegaConf.register_new_resolver("rlslab.absolute", lambda p: str(Path(p).absolute()), replace=True)


class Command:
    """`own_keys` are more root keys, or other checks of them. `given` has values from Python."""

    def __init__(
        self,
        flags: argparse.Namespace,
        warn: Callable[[str], None],
        own_keys: Mapping[str, Setting[Any]] | None = None,
        given: Choices | None = None,
    ) -> None:
        self.flags, self._checks = flags, _CHECKS | dict(own_keys or {})
        texts, for_hydra = arguments.split_arguments(flags.overrides)
        self.composer = composer = Composer(flags, for_hydra, warn)
        self.configs = RunConfigs(composer, {k: v.default for k, v in (own_keys or {}).items()})
        if "plugins" in texts:
            listed = texts.pop("plugins").removeprefix("[").removesuffix("]")
            composer.load_plugins(arguments.read_value(f"[{listed}]").words)
            composer.loads_configs_plugins = False
        self.study = Study()
        self._experiment: str | None = None
        has_experiment = self._read_experiment(texts)
        main = self._main_config(texts)
        with hydra_errors():
            if not has_experiment and isinstance(main.get("experiment"), str):
                self._load_study(main.experiment)
                main = self._main_config(texts)
            self.is_sweep = flags.multirun or bool(self.study.name)
            self.is_sweep |= main.hydra.mode == RunMode.MULTIRUN
            swept = main.hydra.sweeper.get("params") if self.is_sweep else None
            params = list(_as_arguments(swept or {}))
        texts = arguments.split_arguments(params)[0] | texts
        self.given = {key: self._choices(key, text) for key, text in texts.items()}
        for key in (key for key, values in self.given.items() if len(values) > 1):
            if not self.is_sweep:
                raise arguments.refuse_sweep(key, texts[key])
        self.given |= {key: list(values) for key, values in (given or {}).items()}
        self.combinations = list(self.study.combinations(self.given, self._choices))

    @property
    def ranked_study(self) -> Study:
        """With the criterion that the command or its config asks for."""
        return replace(self.study, rank_by=self.settings["rank_by"] or self.study.rank_by)

    @cached_property
    def requests(self) -> list[Request]:
        requests: list[Request] = []
        for number, one in enumerate(self.combinations):
            config = self.configs.resolved(one.values, number if self.is_sweep else None)
            config |= {key: item.checked(config[key], key) for key, item in self._checks.items()}
            config |= self.loaded
            requests.append(request_for(config, one.values, one.label, one.scenario))
            for key in arguments.COMMAND_KEYS:
                if config[key] != requests[0].context[key]:
                    raise InputError(
                        f"{key} applies to the whole command, so it cannot "
                        "differ between runs. Give it one value."
                    )
        return requests

    @property
    def loaded(self) -> dict[str, Any]:
        return {"plugins": list(self.composer.plugins.files), "experiment": self._experiment}

    @property
    def settings(self) -> Mapping[str, Any]:
        """The root keys that hold for the whole command, credentials included."""
        return self.requests[0].context

    def plans(self) -> list[Plan]:
        return plan_all(self.requests, self.given, self.composer.plugins.problems)

    @contextmanager
    def workspace(self, has_many_runs: bool = False) -> Iterator[Workspace]:
        """Where and how to compute, within the environment that hydra.job.env_set asks for."""
        whole = self.whole_config()
        workspace = workspace_for(self.settings, self.given)
        features.refuse_unsupported(whole, workspace.output_dir, self.is_sweep)
        if has_many_runs and whole.hydra.runtime.choices["hydra/launcher"] != "basic":
            workspace = replace(workspace, launcher=HydraLauncher(self.composer, whole, workspace))
        with hydra_errors(), hydra_resolver(whole):
            variables = {str(k): str(value) for k, value in whole.hydra.job.env_set.items()}
        with env_override(variables):
            yield replace(workspace, warn=self.composer.warn)

    def whole_config(self) -> DictConfig:
        """The first run's, with the `hydra` node."""
        values = self.combinations[0].values
        return self.configs.whole(
            values, self.configs.unresolved(values), 0 if self.is_sweep else None
        )

    def _choices(self, key: str, text: str) -> list[Any]:
        with hydra_errors():
            return arguments.read_choices(key, text, self.composer.loader)

    def _main_config(self, texts: Mapping[str, str]) -> DictConfig:
        """With each group's first choice. A glob must wait until the plugins are loaded."""
        first = {k: self._choices(k, text)[0] for k, text in texts.items() if "glob(" not in text}
        return self.composer.compose(list(self.configs.groups(first).values()))

    def _read_experiment(self, texts: dict[str, str]) -> bool:
        """`experiment=NAME` is a study, unless NAME is a Hydra config in the group `experiment`."""
        keys = [key for key in texts if key.lstrip("+") == "experiment"]
        if not keys:
            return False
        text, repository = [texts.pop(key) for key in keys][-1], self.composer.loader.repository
        name = arguments.read_value(text)
        with hydra_errors():
            listed = getattr(repository.load_config(self.composer.config_name), "defaults_list", [])
            is_listed = any(getattr(d, "group", 0) == "experiment" for d in listed)
            first = self._choices(keys[-1], text)[0] if self.composer.is_group("experiment") else ""
            file = None
            if first and repository.config_exists(f"experiment/{first}"):
                file = repository.load_config(f"experiment/{first}")
        is_global = file and file.header.get("package") and keys[-1].startswith("+")
        if file and (is_listed or file.defaults_list or is_global):
            texts["experiment" if is_listed else "+experiment"] = text
            return False
        if name.parsed is not None:
            self._load_study(name.text)
        elif is_listed:
            texts["experiment"] = text
        return True

    def _load_study(self, name: str) -> None:
        self.study, self._experiment = load_study(find_study(name, self.flags.config_dir)), name
        self.composer.load_plugins(self.study.plugins)
        self.composer.put_first(
            [f"{k}={json.dumps(v)}" for k, v in self.study.hydra_settings.items()]
        )


def _as_arguments(params: Mapping[Any, Any], prefix: str = "") -> Iterator[str]:
    for key, value in params.items():
        if isinstance(value, Mapping):
            yield from _as_arguments(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}={'null' if value is None else value}"


def load_study(path: Path) -> Study:
    try:
        return study_of(read_yaml(path), path)
    except InputError as error:
        raise InputError(f"The study file '{path}' cannot be used: {error}") from None


def read_command(
    typed: Sequence[str],
    warn: Callable[[str], None],
    own_keys: Mapping[str, Setting[Any]] | None = None,
    takes_names: bool = True,
) -> tuple[Command, list[str]]:
    """For a command with a name. Returns too the arguments that are names and no settings."""
    flags = FlagParser().read(typed)
    names = [
        item for item in flags.overrides if "=" not in item and item[:1] != "~" and takes_names
    ]
    flags.overrides = [item for item in flags.overrides if item not in names]
    command = Command(flags, warn, own_keys)
    refuse_unused(command.requests, command.given)
    return command, names
