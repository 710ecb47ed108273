"""`list`: a line for each plugin and study. `list NAME…` and `list keys` give the details."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from rlslab import registry
from rlslab.cli.hydra_adapter.command import read_command
from rlslab.cli.hydra_adapter.conf_files import load_study
from rlslab.cli.terminal import Screen, Terminal
from rlslab.errors import InputError, suggest
from rlslab.keys import KINDS
from rlslab.lab.locations import packaged
from rlslab.lab.study import packaged_studies
from rlslab.metrics import builtin
from rlslab.metrics.base import MetricInfo
from rlslab.settings import Setting
from rlslab.tables import listing
from rlslab.text import spelled

_HYDRA = (
    ("-m, --multirun", "sweep over values: a,b,c or range(start,stop,step) or glob(*)"),
    ("hydra/launcher=NAME", "sweep in parallel, with joblib or submitit_slurm"),
    ("--cfg job", "show the config and stop"),
    ("--hydra-help", "list Hydra's other flags"),
)


def main(arguments: Sequence[str], terminal: Terminal) -> int:
    names, out, studies = names_after_loading(arguments, terminal), terminal.out, packaged_studies()
    metrics = builtin.known()
    known = [name for kind in KINDS for name in registry.plugins(kind)]
    known += [*studies, "keys", "metrics", *metrics]
    if name := next((name for name in names if name not in known), None):
        raise InputError(f"There is no plugin or study named '{name}'. {suggest(name, known)}")
    if not names:
        for kind, title in zip(KINDS, ("Estimators", "Data"), strict=True):
            rows = [(name, plugin.summary()) for name, plugin in registry.plugins(kind).items()]
            _section(out, f"{title} ({kind}=NAME)", "", rows)
        if rows := [(name, metrics[name].meaning) for name in registry.plugins("metric")]:
            _section(out, "Metrics (metrics=[NAME], rank_by=NAME)", "", rows)
        rows = [(name, load_study(path).title or "") for name, path in studies.items()]
        _section(out, "Studies (experiment=NAME)", "", rows)
        out.say("`list NAME` gives the details of one, and `list keys` explains the other keys.")
        out.say("`list metrics` shows what a run measures, and what can rank a sweep.")
    for name in names:
        for kind in KINDS:
            if plugin := registry.get(kind, name):
                rows = settings_of(plugin.declared_by_key())
                _section(out, f"{kind}={name}", plugin.summary(), rows)
        if name in studies:
            study = load_study(studies[name])
            text = f"{study.title}. {study.question}\nIts file is {studies[name]}"
            _section(out, f"experiment={name}", text)
        if info := metrics.get(name):
            title = f"metrics=[{name}]" if info.per_trial else f"The metric {name}"
            _section(out, title, f"{info.meaning or info.heading}\n{_ranking_by(info)}")
        if name == "metrics":
            rows = [(f"{m.name} *" if m.can_rank else m.name, m.meaning) for m in metrics.values()]
            _section(out, "Metrics; rank_by takes those with a *", "", rows)
        if name == "keys":
            _section(out, "Keys, with their defaults", "", root_keys())
            _section(out, "Sweeps and configs", "", _HYDRA)
    return 0


def names_after_loading(arguments: Sequence[str], terminal: Terminal) -> list[str]:
    """The arguments that are no settings, once the plugins that those name are loaded."""
    command, names = read_command(arguments, terminal.warn)
    # Scripts often add output_dir and tracking to every command.
    for key in sorted(command.given.keys() - {"output_dir", "tracking"}):
        if not command.composer.is_group(key) or key in KINDS:
            raise InputError(
                f"This command takes a name and plugins=[…], but not '{key}'. Leave it out."
            )
    return names


def settings_of(settings: Mapping[str, Setting[Any]]) -> list[tuple[str, str]]:
    """Each setting as `key=default`, with its meaning."""
    return [(f"{key}={spelled(item.default)}", item.help) for key, item in settings.items()]


def root_keys() -> list[tuple[str, str]]:
    """As the files in conf/ declare and explain them."""

    def explained(file: str, prefix: str = "") -> list[tuple[str, str]]:
        text = (packaged("conf") / file).read_text(encoding="utf-8")
        found = re.findall(r"^(\w+): (\S+) +# (.*)$", text, re.MULTILINE)
        return [(f"{prefix}{key}={default}", meaning) for key, default, meaning in found]

    return [
        ("estimator=rls", "the estimator; `list NAME` shows its settings"),
        ("data=arx", "the data; `list NAME` shows their settings"),
        *explained("config.yaml"),
        ("tracking=mlflow", "stores each run in MLflow; none stores nothing"),
        *explained("tracking/mlflow.yaml", "tracking."),
    ]


def _ranking_by(info: MetricInfo) -> str:
    if not info.can_rank:
        return "Runs cannot be ranked by it."
    best = "highest" if info.misfit_heading or info.ranks_as else info.best_word
    return f"With rank_by={info.name}, the run with the {best} value wins."


def _section(out: Screen, title: str, text: str, rows: Sequence[tuple[str, str]] = ()) -> None:
    out.say(title, "bold")
    for line in text.splitlines():
        out.say(f"  {line}", indent="  ")
    out.table(listing(rows))
    out.say()
