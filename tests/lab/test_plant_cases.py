"""Cases 58 to 66: plants whose right model is known."""

import numpy as np
import pandas as pd
import pytest
from lab.plants import lagged, plant
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

import rlslab
from rlslab import RunSpec, from_frame, identify
from rlslab.report.summary import ModelSummary

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def noise(seed, rows, size):
    return size * np.random.default_rng([1, seed]).standard_normal(rows)


def notes(model):
    return {note.code: note.message for note in model.result.notes}


def rms(errors):
    return np.sqrt(np.nanmean(np.square(errors)))


def fit(measured, simulated):
    return 100 * (1 - rms(measured - simulated) / np.std(measured))


def step_test(delay, seed=0, size=0.01):
    u = np.repeat([0.0, 1.0], [20, 980])
    return {"u": u, "y": 20 + lagged(u, [150], 2, delay) + noise(seed, 1000, size)}


@pytest.mark.parametrize(("delay", "seed"), [(40, 0), (40, 1), (40, 2), (130, 0), (260, 0)])
def test_58_and_59_one_step_gives_a_linear_model_with_its_delay(delay, seed):
    model = identify(step_test(delay, seed), "y", "u")
    assert model.structure.is_linear
    found = [model.gain["u"], model.time_constants[0], model.structure.nk[0]]
    assert_allclose(found, [2, 150, delay], rtol=0.05)


def test_a_noisy_step_test_keeps_its_dead_time():
    model = identify(step_test(40, size=0.1), "y", "u")
    assert_allclose([model.gain["u"], model.structure.nk[0]], [2, 40], rtol=0.15)


def test_59_a_delay_beyond_the_search_is_pointed_out():
    assert "up to 300 rows" in notes(identify(step_test(350), "y", "u"))["search_limit"]


@pytest.fixture(scope="module")
def slow():
    u = np.random.default_rng(0).uniform(0, 100, 20).repeat(150)
    truth = lagged(u, [140, 40], 0.7)
    log = pd.DataFrame({"u": u, "y": truth + noise(0, 3000, 0.2)})
    return log, truth, identify(log, "y", "u")


def test_60_a_slow_model_simulates_as_it_was_scored(slow):
    log, _, model = slow
    printed = model.result.metrics["holdout_simulation_fit"]
    hidden = log.assign(y=log.y.where(log.index < 2100))
    assert_array_equal(model.simulate(hidden), model.simulate(log))
    assert_allclose(fit(log.y[2100:], model.simulate(hidden)[2100:]), printed, atol=1e-6)
    assert_allclose(fit(log.y[2100:], model.simulate(log[2100:])), printed, atol=0.5)


@pytest.mark.parametrize(("measured", "peak"), [(3, 3.0), (40, 0.4), (200, 0.2)])
def test_the_start_improves_with_the_outputs_that_are_given(slow, measured, peak):
    log, truth, model = slow
    later = log[2100:].assign(y=log.y.where(log.index < 2100 + measured))
    assert np.nanmax(abs(model.simulate(later) - truth[2100:])) < peak


def test_without_outputs_a_simulation_starts_in_the_steady_state(slow):
    assert_allclose(slow[2].simulate({"u": np.full(50, 60.0)})[2:], 42, rtol=0.003)


def test_61_predictions_use_the_noise_model(slow):
    log, _, model = slow
    predicted = model.predict(log)
    assert_allclose(rms((log.y - predicted)[2100:]), 0.2, rtol=0.03)
    assert_allclose(
        rms((log.y - predicted)[2100:]), model.result.metrics["holdout_prediction_error"]
    )
    assert_allclose(rms(log.y[2100:] - model.predict(log[2100:])), 0.2, rtol=0.05)
    changed = log.assign(y=log.y + 5 * (log.index >= 700))
    assert_allclose(model.predict(changed)[:701], predicted[:701], rtol=1e-12)


@pytest.mark.parametrize(
    ("name", "settings"),
    [("rpem", {"structure": "armax", "nc": 1, "passes": 20}), ("els", {"nc": 1}), ("ivrls", {})],
)
def test_61_an_armax_plant_is_predicted_to_its_noise(name, settings):
    u, e = noise(0, 4000, 1), noise(1, 4000, 0.1)
    y = signal.lfilter([0, 1], [1, -0.7], u) + signal.lfilter([1, 0.9], [1, -0.7], e)
    data = from_frame({"u": u, "y": y}, y="y", u="u", na=1)
    model = rlslab.run(RunSpec(name, data, settings), remedies=False).model
    assert_allclose(rms(y - model.predict({"u": u, "y": y})), 0.1, rtol=0.03)
    low, high = model.predict_interval({"u": u[:3]} | {"y": y[:3]})
    assert_allclose((high - low)[1], 2 * 1.96 * 0.1, rtol=0.3)


@pytest.mark.parametrize("kind", ["steps", "constant", "random"])
def test_62_each_record_has_its_own_start(kind):
    rng, records = np.random.default_rng(0), []
    for seed in range(6):
        u = {
            "steps": np.repeat([0.0, 1.0], [10, 110]),
            "constant": np.full(120, rng.uniform(-2, 2)),
            "random": rng.uniform(0, 3, 4).repeat(30),
        }[kind]
        records.append({"u": u, "y": lagged(u, [30], 2) + noise(seed, 120, 0.05)})
    model = identify(records, "y", "u")
    assert_allclose([model.gain["u"], *model.time_constants], [2, 30], rtol=0.02)


@pytest.mark.parametrize("reference", [None, "r"])
@pytest.mark.parametrize("size", [0.01, 0.1])
def test_63_an_unstable_plant_in_a_loop(reference, size):
    r = noise(0, 1500, 1)
    y = signal.lfilter([0, 0.3], [1, -0.75], r) + signal.lfilter(
        [1], [1, -0.75], noise(1, 1500, size)
    )
    model = identify({"r": r, "u": 3 * (r - y), "y": y}, "y", "u", reference=reference)
    assert_allclose(model.estimator.theta[:2], [-1.05, 0.1], atol=0.01)
    assert (len(model.poles), model.structure.nk) == (1, (1,))
    assert "unstable" in notes(model)["unstable"]
    assert "poor_fit" not in notes(model)
    assert "predicting held-out rows" in dict(ModelSummary(model.result).lines)["fit"]


@pytest.mark.parametrize(("delay", "size"), [(1, 0), (1, 0.01), (9, 0.01)])
def test_64_a_square_at_the_input(delay, size):
    u = np.random.default_rng(0).uniform(-1, 1, 1000)
    y = signal.lfilter([*[0] * delay, 0.363], [1, -0.819], u**2)
    model = identify({"u": u, "y": y + noise(0, 1000, size)}, "y", "u")
    theta = dict(zip(model.structure.names, model.estimator.theta, strict=True))
    assert_allclose([theta["a1"], theta[f"u(t-{delay})^2"]], [-0.819, 0.363], atol=0.003)
    assert len(theta) == 4


def test_friction_is_found_where_it_is():
    u = np.random.default_rng(0).uniform(-1, 1, 100).repeat(10)
    y = lagged(u - 0.3 * np.sign(u), [8], 2) + noise(0, 1000, 0.01)
    model = identify({"u": u, "y": y}, "y", "u")
    assert "sign(u(t-1))" in model.equation
    assert_allclose(model.gain["u"], 2, rtol=0.02)


@pytest.mark.parametrize("delay", [1, 10])
def test_65_inputs_that_step_together_tell_only_the_sum_of_their_gains(delay):
    u = np.repeat([0.0, 1.0], [50, 550])
    log = {"a": u, "b": u, "y": lagged(u - 3 * u, [30], 1, delay) + noise(0, 600, 0.05)}
    model = identify(log, "y", ["a", "b"])
    message = notes(model)["collinear"]
    assert "only the sum of their gains is determined" in message
    assert_allclose(float(message.split("determined: ")[1].split(". ")[0]), -2, rtol=0.02)
    assert model.result.facts["arx"]["static_gain_stderr"] == [None, None]


@pytest.mark.parametrize(("offset", "size"), [(0, 0.1), (0, 2), (0.3, 0.5)])
def test_66_a_position_gets_an_integrator(offset, size, tmp_path):
    u = np.random.default_rng(0).choice([-1.0, 1.0], 100).repeat(15) + offset
    log = pd.DataFrame({"u": u, "y": lagged(u, [10], 2).cumsum() + noise(0, 1500, size)})
    model = identify(log, "y", "u", sample_time=0.5)
    assert model.poles[0] == 1
    assert_allclose([model.gain["u"], *model.time_constants], [2 / 0.5, 10 * 0.5], rtol=0.05)
    assert "slow_mode" not in notes(model)
    model.save(tmp_path / "position.model")
    again = rlslab.load_model(tmp_path / "position.model")
    printed = model.result.metrics["holdout_simulation_fit"]
    assert_allclose(fit(log.y[1050:], again.simulate(log)[1050:]), printed, atol=1e-6)
    assert rms((log.y - again.predict(log))[1050:]) < 1.15 * size
    trace = again.update(log[1050:], interval=0.95)
    measured = log.y[-len(trace.low) :]
    assert np.mean((trace.low < measured) & (measured < trace.high)) > 0.85
    assert_allclose(again.gain["u"], 4, rtol=0.05)


def test_an_integrator_by_least_squares_is_the_regression_of_the_changes():
    log = plant(rows=200).assign(y=lambda frame: frame.y.cumsum())
    data = from_frame(log, y="y", u="u", na=1, nb=1, nk=3, integrator=True)
    model, change = rlslab.run(RunSpec("rls", data), remedies=False).model, log.y.diff()
    x = np.column_stack([-change.shift(1), log.u.shift(3), np.ones(200)])[3:]
    theta = np.linalg.lstsq(x, change[3:])[0]
    assert_allclose(model.estimator.theta, theta)
    assert_allclose(model.predict(log)[3:], log.y[2:-1] + x @ theta)
    assert model.equation.startswith("y(t) = y(t-1) + 0.")
