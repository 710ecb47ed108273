"""What a command line and its config files ask for: the runs, and how to make them."""

import argparse
import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from hydra.core.utils import env_override
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from rlslab.cli.hydra_adapter import arguments
from rlslab.cli.hydra_adapter.composer import Composer, calling_hydra
from rlslab.cli.hydra_adapter.conf_files import load_study
from rlslab.cli.hydra_adapter.launcher import HydraLauncher, unsupported
from rlslab.cli.hydra_adapter.run_config import RunConfigs
from rlslab.errors import InputError
from rlslab.lab.plan import Plan, check_all, plan_for, refuse_unused
from rlslab.lab.study import Choices, Study, find_study
from rlslab.lab.workspace import Workspace, workspace_for
from rlslab.ranking import criteria
from rlslab.settings import Setting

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
        self.flags, self._checks = flags, arguments.COMMAND_SETTINGS | dict(own_keys or {})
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
        with calling_hydra():
            if not has_experiment and isinstance(main.get("experiment"), str):
                self._load_study(main.experiment)
                main = self._main_config(texts)
            self.is_sweep = flags.multirun or bool(self.study.name)
            self.is_sweep |= main.hydra.mode == RunMode.MULTIRUN
            swept = main.hydra.sweeper.get("params") if self.is_sweep else None
            params = list(_as_arguments(swept or {}))
        texts = arguments.split_arguments(params)[0] | texts
        self.given = {key: self._choices(key, text) for key, text in texts.items()}
        for key, values in self.given.items():
            if len(values) > 1 and (key == "metrics" or not self.is_sweep):
                raise arguments.refuse_sweep(key, texts[key])
        self.given |= {key: list(values) for key, values in (given or {}).items()}
        self.combinations = list(self.study.combinations(self.given, self._choices))
        self.plans = self._plans()
        """One for each combination, still unchecked."""
        refuse_unused(self.plans, self.given)

    @property
    def ranked_study(self) -> Study:
        """With the criterion that the command or its config asks for."""
        return replace(self.study, rank_by=self.settings["rank_by"] or self.study.rank_by)

    def _plans(self) -> list[Plan]:
        plans: list[Plan] = []
        for number, one in enumerate(self.combinations):
            config = self.configs.resolved(one.values, number if self.is_sweep else None)
            config |= {key: item.checked(config[key], key) for key, item in self._checks.items()}
            plans.append(plan_for(config | self.loaded, one.values, one.label, one.scenario))
            for key in (*arguments.COMMAND_SETTINGS, "tracking"):
                if config[key] != plans[0].context[key]:
                    raise InputError(
                        f"{key} applies to the whole command, so it cannot "
                        "differ between runs. Give it one value."
                    )
        return plans

    @property
    def loaded(self) -> dict[str, Any]:
        return {"plugins": list(self.composer.plugin_files), "experiment": self._experiment}

    @property
    def settings(self) -> Mapping[str, Any]:
        """The root keys that hold for the whole command, credentials included."""
        return self.plans[0].context

    def checked_plans(self) -> list[Plan]:
        # Only now are all the plugins loaded, which may add metrics.
        criteria.checked(self.settings["rank_by"])
        return check_all(self.plans, self.composer.plugin_problems)

    @contextmanager
    def workspace(self, has_many_runs: bool = False) -> Iterator[Workspace]:
        """Where and how to compute, within the environment that hydra.job.env_set asks for."""
        whole = self.whole_config()
        workspace = workspace_for(self.settings, self.given)
        if refused := next(unsupported(whole, workspace.output_dir, self.is_sweep), None):
            raise InputError(f"rlslab does not support {refused[0]}. {refused[1]}.")
        if has_many_runs and whole.hydra.runtime.choices["hydra/launcher"] != "basic":
            launcher = HydraLauncher(whole, self.composer.plugin_files, workspace)
            workspace = replace(workspace, launcher=launcher)
        with calling_hydra(whole):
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
        with calling_hydra():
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
        with calling_hydra():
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


def read_command(
    typed: Sequence[str],
    warn: Callable[[str], None],
    own_keys: Mapping[str, Setting[Any]] | None = None,
    takes_names: bool = True,
) -> tuple[Command, list[str]]:
    """For a command with a name. Returns too the arguments that are names and no settings."""
    flags = arguments.FlagParser().read(typed)
    names = [
        item for item in flags.overrides if "=" not in item and item[:1] != "~" and takes_names
    ]
    flags.overrides = [item for item in flags.overrides if item not in names]
    return Command(flags, warn, own_keys), names
