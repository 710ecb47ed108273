"""A user's plugin wins over a built-in name that no release had."""

import json
import os
import sys
from pathlib import Path

import numpy as np
import pytest

import rlslab
from rlslab import InputError, registry
from rlslab.runtime import storage

# It also runs on the release, where none of its names means anything.
THEIRS = '''
import rlslab
from rlslab.settings import flag, number


@rlslab.register("lms")
class Theirs(rlslab.Estimator):
    """Sets θ to a constant."""

    filter = number(7.0, "that constant")
    eps = number(1.0, "a factor")
    bounds = flag(False, "unused")

    def step(self, state, x, y):
        state.theta[:] = self.filter * self.eps


@rlslab.register("fir")
class Ones(rlslab.Simulation):
    """Two constant regressors."""

    def generate(self, rng, steps):
        x = rng.uniform(1, 1, (steps, 2))
        return rlslab.Samples(x, x.sum(axis=1))
'''
SMALL = ("data=fir", "steps=20", "trials=1", "tracking=none", "format=json")


@pytest.fixture
def theirs(tmp_path):
    (tmp_path / "theirs.py").write_text(THEIRS)
    return tmp_path / "theirs.py"


@pytest.fixture(autouse=True)
def own_registry(monkeypatch):
    monkeypatch.setattr(registry, "_plugins", {k: dict(v) for k, v in registry._plugins.items()})


def thetas(done):
    return [[*json.loads(line)["theta"].values()] for line in done.stdout.splitlines()]


def test_released_names_stay_taken_and_a_later_one_is_taken_once(theirs):
    rlslab.load_plugin_file(theirs)
    assert rlslab.make_estimator("lms").filter == 7
    for name in ("nlms", "lms"):
        with pytest.raises(InputError, match="is taken"):
            rlslab.register(name)(type("Other", (rlslab.Estimator,), {}))


def test_a_saved_file_opens_as_the_class_that_wrote_it(theirs, tmp_path, monkeypatch):
    before = {kind: dict(known) for kind, known in registry._plugins.items()}
    rlslab.LMS().save(tmp_path / "ours")
    rlslab.load_plugin_file(theirs)
    rlslab.make_estimator("lms").save(tmp_path / "new")
    header, state = storage.read(tmp_path / "new")
    del header["is_built_in"]
    storage.write(tmp_path / "old", header | {"version": 2}, state)
    kinds = [type(rlslab.load(tmp_path / name)).__name__ for name in ("ours", "new", "old")]
    assert kinds == ["LMS", "Theirs", "Theirs"]
    monkeypatch.setattr(registry, "_plugins", before)
    for name in ("new", "old"):
        with pytest.raises(InputError, match="Load the plugin's file first"):
            rlslab.load(tmp_path / name)


def test_a_method_named_filter_keeps_its_meaning():
    class Smoothing:
        def filter(self, value):
            return value / 2

    class Mine(rlslab.Estimator, Smoothing):
        def step(self, state, x, y):
            state.theta[:] = self.filter(y)

    assert Mine().run(np.ones((1, 1)), [8]).theta.item() == 4


def test_on_the_command_line_in_a_config_and_in_workers(cli, theirs, tmp_path):
    assert thetas(cli("plugins=[theirs.py]", "estimator=lms", *SMALL)) == [[7, 7]]
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine/main.yaml").write_text("defaults: [config, _self_]\nplugins: [theirs.py]\n")
    sweep = ("-m", "--config-dir=mine", "--config-name=main", "estimator=lms", *SMALL)
    done = cli(*sweep, "estimator.filter=2,3", "hydra/launcher=joblib", "hydra.launcher.n_jobs=2")
    assert sorted(thetas(done)) == [[2, 2], [3, 3]]


def test_as_an_installed_plugin_even_a_broken_one(cli, theirs, tmp_path):
    info = tmp_path / "theirs-1.0.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: theirs\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text("[rlslab.plugins]\nlms = theirs\napa = absent\n")
    env = {"PYTHONPATH": os.pathsep.join([str(tmp_path), *sys.path])}
    assert thetas(cli("estimator=lms", *SMALL, env=env)) == [[7, 7]]
    done = cli("estimator=apa", *SMALL, env=env, check=False)
    assert done.returncode and "'apa' is broken" in done.stderr


def test_a_users_config_file_wins_too(cli, tmp_path):
    Path(tmp_path, "mine/estimator").mkdir(parents=True)
    Path(tmp_path, "mine/estimator/lms.yaml").write_text("name: nlms\nmu: 0.5\n")
    done = cli("--config-dir=mine", "estimator=lms", "data=static", *SMALL[1:])
    assert json.loads(done.stdout)["estimator"] == "nlms"
    assert "ignored" not in done.stderr
