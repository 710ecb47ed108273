"""`ivrls` where it builds its own instruments, and the closed loop of `arx`."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import rlslab
from rlslab import IVRLS, RunSpec


@pytest.mark.parametrize(
    ("settings", "noise_model"),
    [
        ({"lam": 0.99}, "output"),
        ({"lam": 0.99, "p0": np.inf}, "output"),
        ({}, "output"),
        ({"lam": 0.99}, "white"),
        ({}, "box_jenkins"),
    ],
    ids=str,
)
def test_intervals_cover_each_parameter_whatever_the_colour(settings, noise_model):
    chunk = next(
        rlslab.make_data("arx", noise_model=noise_model).chunks(2000, 0, range(1500), 2000)
    )
    covered = []
    for x, y in zip(chunk.rows.x[:, :, 0], chunk.rows.y[:, :, 0], strict=True):
        estimator = IVRLS(na=2, **settings)
        estimator.run(x, y, every=2000)
        covered.append(abs(estimator.theta - chunk.truth[0, 0]) < 1.96 * estimator.stderr)
    assert_allclose(np.mean(covered, axis=0), 0.95, atol=0.02)


def fitted(frame, **settings):
    data = rlslab.from_frame(frame, y="y", u="u", na=2, nb=2)
    return rlslab.run(RunSpec("ivrls", data, settings), remedies=False)


@pytest.mark.parametrize("settings", [{}, {"lam": 0.99}, {"source": "delayed"}], ids=str)
def test_with_a_constant_offsets_change_no_dynamics(settings):
    data = rlslab.make_data("arx").trial(800)
    frame = pd.DataFrame({"u": data.x[1:, 2], "y": data.y[:-1]})
    plain, moved = fitted(frame, **settings), fitted(frame.add([-40, 1000]), **settings)
    assert_allclose(moved.theta[:4], plain.theta[:4], atol=1e-6)
    assert_allclose(moved.stderr[:4], plain.stderr[:4], rtol=1e-4)


def test_the_tanks_need_no_demeaning(shared_data):
    frame = pd.read_csv(shared_data / "tanks.csv")
    columns = {"y": "yEst", "u": "uEst", "validation_y": "yVal", "validation_u": "uVal"}
    plain, centred = (
        rlslab.run(RunSpec("ivrls", rlslab.from_frame(frame, na=2, nb=2, demean=flag, **columns)))
        for flag in (False, True)
    )
    assert_allclose(plain.theta[:4], centred.theta[:4], atol=1e-6)
    assert plain.metrics["holdout_simulation_fit"] > 65


@pytest.mark.parametrize("noise_model", ["output", "white", "coloured", "box_jenkins"])
def test_the_loop_obeys_its_controller_and_its_plant(noise_model):
    settings = {"noise_model": noise_model, "nk": 2, "b_after": [0.8, 0.2]}
    loop = rlslab.make_data("arx", feedback=0.05, **settings).trial(300)
    u, r, y = loop.x[2:, 2], loop.instruments[2:, 0], loop.y[:-2]
    assert_allclose(u, r - 0.05 * y, atol=1e-12)
    assert set(r) == {-1, 1}
    quiet = rlslab.make_data("arx", feedback=0.05, noise=0, **settings).trial(300)
    assert_allclose((quiet.x * quiet.theta).sum(axis=1), quiet.y, atol=1e-12)


def test_a_reference_column_removes_the_bias_of_a_loop():
    loop = rlslab.make_data("arx", feedback=0.15).trial(20_000)
    frame = {"r": loop.instruments[1:, 0], "u": loop.x[1:, 2], "y": loop.y[:-1]}
    blind = fitted(frame)
    assert np.linalg.norm(blind.theta[:4] - loop.theta[0]) > 0.2
    assert "data.reference" in next(n.message for n in blind.notes if n.code == "feedback")
    data = rlslab.from_frame(frame, y="y", u="u", na=2, nb=2, reference="r")
    assert_allclose(rlslab.run(RunSpec("ivrls", data)).theta[:4], loop.theta[0], atol=0.04)
