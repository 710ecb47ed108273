import numpy as np
import pandas as pd
import pytest
from scipy import signal

import rlslab
from rlslab.report.summary import ModelSummary

RNG = np.random.default_rng(0)
LOG = pd.DataFrame({"x": RNG.standard_normal(300), "y": RNG.standard_normal(300).cumsum()})
LOG.loc[[50, 51, 280], "y"] = LOG.loc[[120], "x"] = np.nan
CHANGES = (LOG.y - LOG.y.ffill().shift()).where(LOG.x.notna())


def rms(values):
    return np.sqrt((values**2).mean())


def run(estimator="rls", log=LOG, **settings):
    return rlslab.run(rlslab.RunSpec(estimator, rlslab.from_frame(log, y="y", x="x", **settings)))


def test_it_is_scored_on_the_runs_own_rows_and_bridges_gaps():
    result = run(holdout=0.2)
    assert result.metrics["baseline_error"] == pytest.approx(rms(CHANGES[24:240]))
    assert result.metrics["holdout_baseline_error"] == pytest.approx(rms(CHANGES[240:]))
    assert "baseline" in [note.code for note in result.notes]
    assert "the estimator does not beat it" in repr(result)


def test_an_estimator_that_beats_it_draws_no_note_and_a_simulation_has_none():
    result = run(log=LOG.assign(y=LOG.x + LOG.y.diff()))
    assert result.metrics["prediction_error"] < result.metrics["baseline_error"]
    assert "baseline" not in [note.code for note in result.notes]
    assert "times that" in repr(result)
    assert "last value" not in repr(rlslab.run(rlslab.RunSpec(steps=50, trials=2)))


def test_a_ranking_scores_it_on_the_rows_that_all_runs_share(tmp_path):
    data = rlslab.from_frame(LOG, y="y", x="x")
    found = rlslab.compare("nlms", data, grid={"data.na": [0, 10], "estimator.mu": 0.01})
    (ranking,) = found.rankings
    shared = np.isfinite(found.results[0].errors + found.results[1].errors)
    assert ranking.baseline.error == pytest.approx(rms(CHANGES[shared]))
    assert "no estimator beats it" in repr(found)
    assert "no estimator beats it" in (found.report(tmp_path) / "index.html").read_text("utf-8")


def test_blocks_repeat_each_component():
    x, y = np.ones((100, 2, 1)), RNG.standard_normal((100, 2)) + np.array([0, 5j])
    result = rlslab.run(rlslab.RunSpec("rls", rlslab.from_arrays(x, y)))
    assert result.metrics["baseline_error"] == pytest.approx(rms(abs(np.diff(y, axis=0)[9:])))


def test_a_simulation_is_compared_with_the_mean_and_a_prediction_beats_the_last_value():
    u = RNG.choice([0.0, 1.0], 40).repeat(50)
    a = np.poly([0.97, 0.85])
    y = signal.lfilter([0, a.sum()], a, u) + 0.02 * RNG.standard_normal(2000)
    log = {"t": np.datetime64("2026-01-01T00:00:00") + 10 * np.arange(2000), "u": u, "y": y}
    data = rlslab.from_frame(log, y="y", u="u", na=2, time="t", holdout=0.3)
    result = rlslab.run(rlslab.RunSpec("rpem", data, {"passes": 30}))
    last = np.sqrt(np.mean(np.diff(y)[-600:] ** 2))
    assert result.metrics["holdout_prediction_error"] < last
    lines = dict(ModelSummary(result).lines)
    mean = np.sqrt(np.mean((y[1400:] - y[2:1400].mean()) ** 2))
    ratio = result.metrics["holdout_simulation_error"] / mean
    assert lines["baseline"] == (
        f"The fitted rows' mean has a held-out error of {mean:.4g}; the simulation's is "
        f"{ratio:.3g} times that."
    )
    assert lines["time constants"].endswith(" s (a row is 10 s)")
