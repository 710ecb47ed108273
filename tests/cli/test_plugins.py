import json
import os
import shutil
import sys
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"
BY_PATH = f"plugins=[{EXAMPLES / 'sign_lms.py'},{EXAMPLES / 'chirp.py'}]"
SIZE = ("data=chirp", "steps=80", "trials=2", "tracking=none", "format=json")


@pytest.fixture
def installed():
    """An environment in which the examples and a broken plugin are installed."""
    info = Path("site/theirs-1.0.dist-info")
    info.mkdir(parents=True)
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: theirs\nVersion: 1.0\n")
    names = ("shaky", "sign_lms", "chirp")
    entries = "".join(f"{name} = {name}\n" for name in names)
    (info / "entry_points.txt").write_text(f"[rlslab.plugins]\n{entries}")
    Path("site/shaky.py").write_text("import a_package_that_is_absent\n")
    for name in names[1:]:
        shutil.copy(EXAMPLES / f"{name}.py", "site")
    return {"PYTHONPATH": os.pathsep.join([str(Path("site").resolve()), *sys.path])}


@pytest.mark.parametrize("route", ["path", "entry point"])
def test_the_examples_work_in_runs_sweeps_workers_and_reports(rlslab, cli, installed, route):
    (alone,) = rlslab(BY_PATH, "estimator=sign_lms", *SIZE).runs
    sweep = ("-m", "estimator=rls,sign_lms", *SIZE, "hydra/launcher=joblib")
    sweep += ("hydra.launcher.n_jobs=2",)
    done = cli(*sweep, BY_PATH) if route == "path" else cli(*sweep, env=installed)
    runs = {run["estimator"]: run for run in map(json.loads, done.stdout.splitlines())}
    assert runs.keys() == {"rls", "sign_lms"}
    assert runs["sign_lms"]["theta"] == alone["theta"]
    assert "sign_lms" in Path(runs["rls"]["report"], "index.html").read_text()
    assert ("'shaky' is broken" in done.stderr) == (route == "entry point")


def test_a_broken_file_is_named_and_stops_only_its_own_runs(rlslab, small, moody, no_pages):
    Path("broken.py").write_text("def oops(:\n")
    arguments = (*small, "plugins=[broken.py,moody.py]", "tracking=none", "format=json")
    outcome = rlslab(*arguments, "estimator=moody")
    assert "'broken.py' is broken (SyntaxError" in outcome.err
    runs = rlslab("-m", *arguments, "estimator=mine,moody", status=1).runs
    assert [run["status"] for run in runs] == ["failed", "finished"]
    assert "broken.py" in runs[0]["error"]


def test_a_plugin_that_raises_is_named_and_one_that_prints_spoils_no_json(rlslab, small, moody):
    arguments = (*small, moody, "estimator=moody", "tracking=none", "format=json")
    err = rlslab(*arguments, "estimator.mood=raise", status=1).err
    assert "estimator plugin 'moody' failed in moody.py, line 19: KeyError" in err
    loud = rlslab(*arguments, "estimator.mood=loud")
    assert len(loud.runs) == 1
    assert "chatter" in loud.err


def test_a_changed_plugin_is_not_the_same(rlslab, store, small, moody, no_pages):
    sweep = ("-m", *small, moody, "estimator=rls,moody", "format=json")
    rlslab(*sweep)
    Path("moody.py").write_text(Path("moody.py").read_text() + "# edited\n")
    assert [run["reused"] for run in rlslab(*sweep).runs] == [True, False]


def test_check_and_list_take_plugin_files(rlslab, moody):
    assert "estimator.mood=fine" in rlslab("list", "moody", moody).out
    assert "FAIL" not in rlslab("check", "sign_lms", BY_PATH).out
    careless = Path("moody.py").read_text().replace('"moody"', '"dice"')
    Path("dice.py").write_text(careless.replace("self.mu *", "time.time() % 1e-3 *"))
    assert "FAIL" in rlslab("check", "dice", "plugins=[dice.py]", status=1).out
    assert "Did you mean 'rls'" in rlslab("check", "rsl", status=1).err


def test_a_plugin_without_an_exact_start_gets_a_finite_p0_on_files(cli):
    Path("mine.py").write_text("""
import numpy as np, rlslab

@rlslab.register("mine")
class Mine(rlslab.Estimator):
    p0 = rlslab.prior_covariance()

    def step(self, state, x, y):
        state.P = np.linalg.inv(np.linalg.inv(state.P) + np.outer(x, x))
        state.theta += state.P @ x * (y - x @ state.theta)
""")
    Path("line.csv").write_text("x,y\n0,1\n1,3\n2,2\n3,5\n4,4\n")
    data = ("data=file", "data.path=line.csv", "data.y=y", "data.x=x")
    run = json.loads(
        cli("plugins=[mine.py]", "estimator=mine", *data, "tracking=none", "format=json").stdout
    )
    assert run["config"]["p0"] == 1e4
    assert run["theta"] == pytest.approx({"const": 1.4, "x": 0.8}, abs=1e-4)
