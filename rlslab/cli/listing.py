"""The commands that describe rlslab and its plugins: `--help`, `list` and `check`."""

import re
from collections.abc import Sequence

from rlslab import registry
from rlslab.cli.composer import KINDS
from rlslab.cli.config import load_plugins, plugin_files, split_arguments
from rlslab.cli.locations import packaged
from rlslab.cli.study import packaged_studies, read_study_file
from rlslab.cli.terminal import Screen, Terminal
from rlslab.errors import InputError, suggest
from rlslab.report.naming import spelled
from rlslab.settings import Plugin

USAGE = """\
rlslab: compare recursive estimators, and run them on your own data.

usage: python -m rlslab [-m] [KEY=VALUE ...]
       python -m rlslab COMMAND [KEY=VALUE ...]

  python -m rlslab estimator=ivrls lambda=0.99               one run
  python -m rlslab -m estimator=rls,ivrls lambda=0.95,0.99   a sweep
  python -m rlslab experiment=NAME                           a study
  python -m rlslab data=file data.path=F data.y=COL 'data.x=[A,B]' lambda=best"""

COMMANDS = (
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


def show_help(arguments: Sequence[str], terminal: Terminal) -> int:
    load_plugins(_plugins_in([item for item in arguments if item.startswith("plugins=")]))
    out = terminal.out
    out.line(USAGE)
    _section(out, "Commands", COMMANDS)
    _section(out, "Keys, with their defaults", _root_keys())
    _section(out, "Hydra", HYDRA_FLAGS)
    for kind in KINDS:
        rows = [
            (name, f"{plugin.summary()}\n{' '.join(key for key, _ in _settings(plugin))}".strip())
            for name, plugin in registry.plugins(kind).items()
        ]
        _section(out, f"{_TITLES[kind]} ({kind}=NAME)", rows)
    out.say("\nStudies (experiment=NAME)", "bold")
    out.say(f"  {', '.join(packaged_studies())}", indent="  ")
    return 0


def show_list(arguments: Sequence[str], terminal: Terminal) -> int:
    """`list [NAME…] [plugins=[…]]`"""
    names, out = _names_after_loading(arguments), terminal.out
    known = [name for kind in KINDS for name in registry.plugins(kind)] + list(packaged_studies())
    for name in set(names) - set(known):
        raise InputError(f"There is no plugin or study named '{name}'. {suggest(name, known)}")
    for kind in KINDS:
        for name, plugin in registry.plugins(kind).items():
            if name in (names or known):
                out.say(f"{kind}={name}", "bold")
                out.say(f"  {plugin.summary()}", indent="  ")
                out.table(("", ""), _settings(plugin), "ll")
                out.say()
    studies = [
        (f"experiment={name}", str(read_study_file(path).get("title", "")))
        for name, path in packaged_studies().items()
        if name in (names or known)
    ]
    if studies:
        out.say("Studies", "bold")
        out.table(("", ""), studies, "ll")
    return 0


def check(arguments: Sequence[str], terminal: Terminal) -> int:
    """`check NAME… [plugins=[…]]`"""
    from rlslab.cli.execute import announcing_compilation
    from rlslab.testing import check_plugin

    names, out = _names_after_loading(arguments), terminal.out
    if not names:
        raise InputError("Name the plugin to check, as in `check my_rls 'plugins=[my.py]'`.")
    failures = 0
    for name in names:
        with announcing_compilation(terminal.err.say):
            checks = check_plugin(name)
        for item in checks:
            detail = f": {item.detail}" if item.detail else ""
            mark, style = ("ok  ", "") if item.passed else ("FAIL", "red")
            out.say(f"{mark}  {item.name}{detail}", style, indent=" " * 6)
        passed = sum(item.passed for item in checks)
        out.say(f"{name} passes {passed} of {len(checks)} checks.", "bold")
        failures += len(checks) - passed
    return int(failures > 0)


def _names_after_loading(arguments: Sequence[str]) -> list[str]:
    load_plugins(_plugins_in([item for item in arguments if "=" in item]))
    return [item for item in arguments if "=" not in item]


def _plugins_in(overrides: Sequence[str]) -> list[str]:
    texts, _ = split_arguments(overrides)
    # Scripts often add these to every command.
    for key in texts.keys() - {"plugins", "output_dir", "tracking"}:
        raise InputError(
            f"This command takes a name and plugins=[…], and no '{key}'. Leave it out."
        )
    return plugin_files(texts.get("plugins", "[]"))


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


def _settings(plugin: type[Plugin]) -> list[tuple[str, str]]:
    """Each setting as `key=default`, with its meaning."""
    rows = []
    for name, setting in plugin.declared().items():
        key, default = f"{plugin.kind}.{name}", setting.default
        if plugin.kind == "estimator" and name in ("lam", "p0"):
            key, default = ("lambda", 1) if name == "lam" else (name, default)
        rows.append((f"{key}={spelled(default)}", setting.help))
    return rows
