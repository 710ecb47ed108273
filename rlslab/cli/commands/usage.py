"""`--help`."""

import re
from collections.abc import Sequence

from rlslab import registry
from rlslab.cli.commands.listing import names_after_loading, settings_of
from rlslab.cli.terminal import Screen, Terminal
from rlslab.keys import KINDS
from rlslab.lab.locations import packaged
from rlslab.lab.study_file import packaged_studies

USAGE = """\
rlslab: compare recursive estimators, and run them on your own data.

usage: python -m rlslab [-m] [KEY=VALUE ...]
       python -m rlslab COMMAND [KEY=VALUE ...]

  python -m rlslab estimator=ivrls lambda=0.99               one run
  python -m rlslab -m estimator=rls,ivrls lambda=0.95,0.99   a sweep
  python -m rlslab experiment=NAME                           a study
  python -m rlslab data=file data.path=F data.y=COL 'data.x=[A,B]' lambda=best"""

COMMANDS = (
    ("identify", "find a model of a log: data.path=F data.y=COL data.u=COL"),
    ("predict", "run a saved model on a new file: model=FILE data.path=F"),
    ("list [NAME]", "the plugins with their settings explained, and the studies"),
    ("report [WHAT]", "a report from stored runs: the last sweep, a sweep's name, run ids or all"),
    ("reproduce DIR", "compute a report's runs again, and compare"),
    ("stream", "estimate from the rows on standard input as they arrive"),
    ("check NAME", "test a plugin against the contract"),
    ("ui [port=N]", "open the stored runs in MLflow's web interface"),
)
HYDRA_FLAGS = (
    ("-m, --multirun", "sweep over a,b,c or range(start,stop,step) or glob(*)"),
    ("hydra/launcher=NAME", "sweep in parallel: joblib or submitit_slurm"),
    ("--cfg job", "show the config and stop; --hydra-help lists Hydra's other flags"),
)
_TITLES = {"estimator": "Estimators", "data": "Data"}


def main(arguments: Sequence[str], terminal: Terminal) -> int:
    names_after_loading([item for item in arguments if item.startswith("plugins=")], terminal)
    out = terminal.out
    out.line(USAGE)
    _section(out, "Commands", COMMANDS)
    _section(out, "Keys, with their defaults", _root_keys())
    _section(out, "Hydra", HYDRA_FLAGS)
    for kind in KINDS:
        rows = [
            (name, f"{plugin.summary()}\n{' '.join(key for key, _ in settings_of(plugin))}".strip())
            for name, plugin in registry.plugins(kind).items()
        ]
        _section(out, f"{_TITLES[kind]} ({kind}=NAME)", rows)
    out.say("\nStudies (experiment=NAME)", "bold")
    out.say(f"  {', '.join(packaged_studies())}", indent="  ")
    return 0


def _section(out: Screen, title: str, rows: Sequence[tuple[str, str]]) -> None:
    out.say(f"\n{title}", "bold")
    out.table(("", ""), rows, "ll")


def _root_keys() -> list[tuple[str, str]]:
    """As conf/config.yaml declares and explains them."""
    rows = [("estimator=rls", "see below"), ("data=arx", "see below")]
    pattern = re.compile(r"^(\w+): (\S+) +# (.*)$", re.MULTILINE)
    for file, prefix in (("config.yaml", ""), ("tracking/mlflow.yaml", "tracking.")):
        if prefix:
            rows.append(("tracking=mlflow", "none stores nothing"))
        found = pattern.findall((packaged("conf") / file).read_text(encoding="utf-8"))
        rows += [(f"{prefix}{key}={default}", meaning) for key, default, meaning in found]
    return rows
