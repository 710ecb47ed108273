"""`--help`, on one screen, and `COMMAND --help`."""

import textwrap
from collections.abc import Sequence

from rlslab import registry
from rlslab.cli.commands.listing import names_after_loading, root_keys, settings_of
from rlslab.cli.terminal import Terminal
from rlslab.data.file import File
from rlslab.keys import KINDS
from rlslab.lab.study import packaged_studies
from rlslab.tables import listing

USAGE = """\
rlslab compares recursive estimators, and runs them on your own data.
usage: python -m rlslab [COMMAND] [KEY=VALUE ...]

  estimator=ivrls lambda=0.99                 one run on simulated data
  data=file data.path=F data.y=COL ...        one run on your own file
  -m estimator=rls,ivrls lambda=0.95,0.99     run every combination, and rank
  experiment=NAME                             run a ready-made study
  identify data.path=F data.y=COL data.u=COL  find a model of a measured log
  predict model=FILE data.path=F              use a saved model on a new file
  stream data.y=COL data.x=COL                estimate from standard input
  codegen model=FILE data.path=F              export a model as C, and check it
  report [SWEEP]                              write a report from stored runs
  reproduce DIR                               recompute a report, and compare
  check NAME                                  test a plugin
  ui                                          browse the stored runs in MLflow
  list [NAME], list keys                      describe the choices, or the keys
"""
_COMMANDS = {
    "identify": """data.path=F data.y=COL [data.u=COL] [KEY=VALUE ...]

Chooses a model of the output column data.y, given the input columns data.u or
the regressors data.x. Saves the model (to model=FILE) and writes a report.
Whatever you set stays fixed, such as data.na, data.nk, estimator or lambda.
`list file` explains the keys that start with `data.`.""",
    "predict": """model=FILE data.path=F [data.time=COL] [interval=0.95]

Predicts and simulates each row of a new file with a saved model, writes the
results to a CSV file, and prints their errors.""",
    "stream": """data.y=COL [KEY=VALUE ...] < rows
       python -m rlslab stream state=MODEL < rows

Reads rows of text from standard input, and writes an estimate for each at once.
A bad row is reported on standard error and counts as missing.""",
    "codegen": """model=FILE [data.path=F] [KEY=VALUE ...]

Writes a saved model as a header and a source file of C99. Given a log, it also
writes a self-test, replays the log in C and in Python, and says whether single
precision is enough. It exits with 1 if the chosen precision is not.""",
    "report": """[SWEEP | RUN_ID ... | all] [rank_by=METRIC] [export=true]

Writes a report from stored runs, by default from those of the last sweep.""",
    "check": """NAME ['plugins=[FILE.py]']

Tests that an estimator or a data plugin behaves as rlslab requires.""",
    "ui": """[port=N]

Starts MLflow's web interface on the stored runs, for this computer only.""",
}


def main(arguments: Sequence[str], terminal: Terminal) -> int:
    out = terminal.out
    if command := next((item for item in arguments[:2] if item in _COMMANDS), None):
        out.line(f"usage: python -m rlslab {command} {_COMMANDS[command]}")
        if keys := {"stream": _stream_keys, "codegen": _codegen_keys}.get(command):
            out.say()
            out.table(listing(keys()))
        return 0
    names_after_loading([item for item in arguments if item.startswith("plugins=")], terminal)
    out.line(USAGE)
    choices = {kind: list(registry.plugins(kind)) for kind in KINDS}
    for key, names in (choices | {"experiment": list(packaged_studies())}).items():
        out.line(textwrap.fill(f"{key + '=':12}{' '.join(names)}", 80, subsequent_indent=" " * 12))
    out.line("`COMMAND --help` says more about a command.")
    return 0


def _codegen_keys() -> list[tuple[str, str]]:
    from rlslab.cli.commands.codegen import KEYS

    return [*settings_of(KEYS), ("derive.NAME=", "a further derived quantity")]


def _stream_keys() -> list[tuple[str, str]]:
    from rlslab.streaming.stream import REFUSED, SAVING

    idle = {f"data.{name}" for name in (*REFUSED, "sample_time", "dayfirst")}
    return [
        *(row for row in root_keys() if row[0].startswith(("estimator=", "interval="))),
        ("lambda=1", "forgetting factor, above 0 and at most 1"),
        ("p0=inf", "initial covariance; inf starts without a prior"),
        ("format=csv", "csv, or json for one object a line"),
        *settings_of(SAVING),
        *settings_of({k: v for k, v in File.declared_by_key().items() if k not in idle}),
    ]
