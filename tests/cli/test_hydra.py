"""Each of Hydra's features works as in a plain Hydra application, or is refused by name."""

import json
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from rlslab.cli.hydra_adapter.arguments import FlagParser
from rlslab.cli.hydra_adapter.command import Command
from rlslab.lab.locations import packaged
from rlslab.quoting import quoted

GLOBAL = "# @package _global_\n"
FILES = {
    "exp/small": GLOBAL + "steps: 50\nlambda: 0.9",
    "exp/seeded": GLOBAL + "seed: 7\ndata: {noise: '${lambda}'}",
    "experiment/drift": GLOBAL
    + "defaults:\n  - override /estimator: kalman\n  - override /data: drifting\n"
    + "trials: 2\nsteps: 40\np0: 10\nestimator: {q: 1e-4}\ndata: {n: 2}",
    "experiment/swept": GLOBAL
    + "trials: 2\nsteps: 40\nhydra:\n  mode: MULTIRUN\n  sweeper:\n    params:\n"
    + "      lambda: 0.9,1\n      seed: range(2)\n      +batch: a",
    "estimator/careful": "defaults: [rls, _self_]\nform: qr",
    "site/lab": "room: 12\ncrew: {size: 2}",
    "site/named": "name: ${hydra:job.override_dirname}",
    "own": "defaults:\n  - config\n  - experiment: null\n  - site: lab\n  - _self_\nseed: 3",
}
LINES = [
    "",
    "estimator=kalman estimator.q=1e-4 lambda=0.99 p0=inf data=drifting data.theta=[1,2] data.n=2",
    "estimator=careful ++seed=4 +batch=monday +nested.key=[1,a]",
    "estimator=kalman 'estimator={q:0.1,r:2}' 'estimator.r_scale=${steps}'",
    "+exp=small",
    "+exp=small lambda=0.5 +site=lab site.crew.size=3 ~site.room",
    "'+exp=[small,seeded]'",
    "+site@here=lab here.room=1",
    "+experiment=drift estimator.r=2",
    "+experiment=drift data=static",
    "+experiment=swept",
    "+experiment=swept lambda=0.5",
    "-cn own experiment=drift ~site",
    "-m +exp=small,seeded estimator=rls,wrls 'seed=range(1,3)'",
    "-m '+exp=glob(*)' '+number=${hydra:job.num}'",
    "-m +site=named seed=1,2",
    """hydra.mode=MULTIRUN '+hydra.sweeper.params={lambda:"0.9,1"}' steps=10,20""",
    "'+where=${hydra:runtime.cwd}' '+chosen=${hydra:runtime.choices.estimator}' estimator=ls",
    "hydra.run.dir=here 'output_dir=${hydra:runtime.output_dir}'",
    "hydra.searchpath=[file://more] +extra=one",
]
PLAIN = """
import json, sys
import hydra
from omegaconf import OmegaConf

@hydra.main(sys.argv[1], "config", version_base="1.3")
def show(config):
    found[-1].append(OmegaConf.to_container(config, resolve=True))

found = []
for arguments in json.loads(sys.argv[2]):
    found.append([])
    sys.argv[1:] = arguments
    show()
print(json.dumps(found))
"""


def write(folder, files):
    for name, text in files.items():
        path = Path(folder, f"{name}.yaml")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text + "\n")


@pytest.fixture
def conf(rlslab, no_pages):
    """Runs with the files above, and any others, in --config-dir."""

    def run(*arguments, files=None, **options):
        write("conf", FILES | (files or {}))
        return rlslab("-cd", "conf", "tracking=none", "format=json", *arguments, **options)

    return run


def test_a_plain_hydra_script_composes_the_same_values():
    write("conf", FILES)
    write("more", {"extra/one": "value: 1"})
    Path("plain.py").write_text(PLAIN)
    lines = [["--config-dir", "conf", *shlex.split(line)] for line in LINES]
    script = [sys.executable, "plain.py", packaged("conf"), json.dumps(lines)]
    done = subprocess.run(script, capture_output=True, text=True)
    if sys.version_info >= (3, 14) and "badly formed help string" in done.stderr:
        pytest.skip("this Hydra cannot run a script on Python 3.14")
    assert done.returncode == 0, done.stderr
    for arguments, theirs in zip(lines, json.loads(done.stdout), strict=True):
        command = Command(FlagParser(for_runs=True).read(arguments), pytest.fail)
        ours = [
            command.configs.resolved(one.values, number if command.is_sweep else None)
            for number, one in enumerate(command.combinations)
        ]
        assert ours == theirs, arguments


def test_an_override_file_takes_effect(conf):
    (run,) = conf("+exp=small", "trials=2").runs
    assert (run["steps"], run["lambda"]) == (50, 0.9)
    for spelling in ("+experiment=drift", "experiment=drift"):
        (run,) = conf(spelling).runs
        assert (run["estimator"], run["data"], len(run["theta"])) == ("kalman", "drifting", 2)
        assert (run["config"]["estimator"]["q"], run["config"]["p0"]) == (1e-4, 10)


def test_a_sweep_from_a_config_and_the_same_from_the_command_line(conf):
    def swept(*arguments):
        return [(run["lambda"], run["config"]["seed"]) for run in conf(*arguments).runs]

    params = ('+hydra.sweeper.params.lambda="0.9,1"', "hydra.sweeper.params.seed=range(2)")
    assert swept("+experiment=swept") == [(0.9, 0), (0.9, 1), (1, 0), (1, 1)]
    assert swept("hydra.mode=MULTIRUN", *params, "steps=40", "trials=2") == swept(
        "+experiment=swept"
    )


def test_a_files_setting_goes_to_the_estimators_that_have_it(conf):
    runs = conf("-m", "+experiment=drift", "estimator=rls,kalman").runs
    assert [run["config"]["estimator"].get("q") for run in runs] == [None, 1e-4]


def test_every_key_works_from_the_main_config(rlslab, small, moody, no_pages, monkeypatch):
    shutil.copytree(packaged("conf"), "mine")

    def run(*arguments, status=0, **edits):
        config = yaml.safe_load((packaged("conf") / "config.yaml").read_text("utf-8")) | edits
        Path("mine/config.yaml").write_text(yaml.safe_dump(config | {"format": "json"}))
        return rlslab("--config-path", "mine", *small, "tracking=none", *arguments, status=status)

    assert run(p0=5).runs[0]["config"]["estimator"]["p0"] == 5
    assert "search" in run(**{"lambda": "best"}).runs[0]
    assert run("estimator=moody", plugins=["moody.py"]).runs[0]["status"] == "finished"
    assert len(run(experiment="forgetting").runs) == 8
    assert "estimator/" in run(estimator={"form": "qr"}, status=1).err
    rls = Path("mine/estimator/rls.yaml")
    rls.write_text(rls.read_text("utf-8").replace("form: auto", "form: qr"), "utf-8")
    assert run().runs[0]["config"]["estimator"]["form"] == "qr"
    assert "is ignored, because a packaged file" in rlslab("-cd", "mine", "--cfg", "job").err

    monkeypatch.setenv("PATH", "")
    groups = [{"estimator": "rls"}, {"data": "arx"}, {"tracking": "none"}]
    quiet = [{f"override hydra/{log}_logging": "none"} for log in ("job", "hydra")]
    slurm = ["_self_", *groups, *quiet, {"override hydra/launcher": "submitit_slurm"}]
    assert "sbatch" in run("-m", "seed=1,2", defaults=slurm, status=1).err


def test_a_config_names_its_own_plugin_and_a_stream_reads_it_too(conf, cli, moody, small):
    mine = (
        GLOBAL
        + "defaults:\n  - override /estimator: moody\nplugins: ['${hydra:runtime.cwd}/moody.py']"
    )
    (run,) = conf("+exp=mine", *small, files={"exp/mine": mine}).runs
    assert run["config"]["estimator"]["mu"] == 0.05
    write("conf", {"exp/rig": mine + "\ndata: {y: y, x: [x]}\nstate: rig.state\nformat: json"})
    out = cli("stream", "-cd", "conf", "+exp=rig", input="x,y\n1,2\n").stdout
    assert json.loads(out)["theta"] == {"const": 0.1, "x": 0.1}
    assert Path("rig.state").is_file()


def test_the_jobs_environment_is_set_while_it_runs(conf, moody, small):
    source = Path("moody.py").read_text()
    Path("moody.py").write_text(source.replace("self.mu *", "float(os.environ['RIG_GAIN']) *"))
    conf(moody, "estimator=moody", *small, "+hydra.job.env_set.RIG_GAIN=0.1")
    assert "RIG_GAIN" not in os.environ


@pytest.mark.parametrize(
    ("arguments", "file", "expected"),
    [
        ("hydra.run.dir=there", "", "output_dir"),
        ("-m hydra.sweep.dir=there", "", "output_dir"),
        ("hydra.job.chdir=true", "", "hydra.job.chdir"),
        ("hydra.output_subdir=.hydra", "", "hydra.output_subdir"),
        ("hydra.verbose=true", "", "hydra.verbose"),
        ("-m hydra.sweeper.max_batch_size=2", "", "max_batch_size"),
        ("-m hydra.sweeper._target_=a.OptunaSweeper", "", "best"),
        ("+exp=bad", "hydra: {callbacks: {mine: {_target_: a.B}}}", "hydra.callbacks"),
        ("+exp=bad", "lamda: 0.9", "Did you mean 'lambda'"),
        ("+exp=bad", "data.noise: 2", "data: {noise: …}"),
        ("+exp=bad", "estimator: kalman", "override /estimator"),
        ("+exp=bad", "estimator: {q: 1}", "estimator=kalman"),
        ("+exp=bad", "tracking: {url: x}", "Did you mean 'uri'"),
        ("+exp=bad", "data: {noise: '${absent}'}", "absent"),
        ("+exp=bad", "x: " + "[" * 5000 + "]" * 5000, "nested"),
        ("experiment=conf/exp/bad.yaml", "x: " + "[" * 5000 + "]" * 5000, "nested"),
        ("experiment=conf/exp/bad.yaml", "defaults: [a]", "+experiment=bad"),
        ("+exp=smal", "", "Did you mean 'small'"),
        ("exp=small", "", "+exp=small"),
        ("~absent", "", "absent"),
        ("steps=" + "[" * 5000 + "]" * 5000, "", "nested"),
        ("--experimental-rerun a.pickle", "", "reproduce"),
    ],
    ids=lambda value: value[:30],
)
def test_what_would_have_no_effect_is_refused_by_name(conf, arguments, file, expected):
    err = conf(*arguments.split(), files={"exp/bad": GLOBAL + file}, status=1).err
    assert expected in err
    assert err.count("\n") == 1
    assert len(err) < 600


def test_hydras_folder_can_be_the_output_folder(conf, small):
    folder = ("hydra.run.dir=runs/${now:%Y}", "output_dir=${hydra:runtime.output_dir}")
    (run,) = conf(*small, *folder).runs
    assert Path(run["config"]["output_dir"]).parent == Path("runs").absolute()


def test_printed_commands_are_quoted_for_windows(monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    assert quoted(r"data.path=C:\logs\a.csv") == r"data.path=C:\logs\a.csv"
    assert quoted("data.x=[A,B]") == '"data.x=[A,B]"'
    for text in ('data.y="a, b"', "output_dir=C:\\my runs\\", 'a \\"b'):
        assert quoted(text) == subprocess.list2cmdline([text])


def test_switching_numba_off_gets_a_message(cli, small):
    done = cli(*small, "tracking=none", env={"NUMBA_DISABLE_JIT": "1"}, check=False)
    assert done.returncode == 1
    assert done.stderr.startswith("Error: NUMBA_DISABLE_JIT")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32"])
def test_a_config_file_as_windows_saves_it(conf, encoding):
    text = GLOBAL + "# Zoë's\nsteps: 50\ntrials: 2\n"
    Path("conf/exp").mkdir(parents=True)
    Path("conf/exp/saved.yaml").write_text(text, encoding, newline="\r\n")
    (run,) = conf("+exp=saved").runs
    assert (run["steps"], run["trials"]) == (50, 2)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"# @package _global_\n# Zo\xeb\nsteps: 50", "line 2 is not UTF-8"),
        (b"---\n# @package _global_\nsteps: 50", "only on the first line"),
        (b"# Mine\r\n\r\n# @package _global_\r\nsteps: 50", "only on the first line"),
        (b"# @package\nsteps: 50", "Write its first line like"),
        (b"data:\n\tn: 2", "at line 2"),
    ],
    ids=["code page", "marker", "comment", "header", "tab"],
)
def test_a_faulty_config_file_is_named_with_its_cause(conf, content, cause):
    Path("conf/exp").mkdir(parents=True)
    Path("conf/exp/faulty.yaml").write_bytes(content)
    message = " ".join(conf("+exp=faulty", status=1).err.split())
    assert "faulty.yaml" in message
    assert cause in message
