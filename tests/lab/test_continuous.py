"""Models in continuous time, against plants that SciPy discretises."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal
from scipy.linalg import expm

import rlslab
from rlslab.errors import InputError, ResultWarning
from rlslab.models.continuous import Continuous, dead_times
from rlslab.models.conversions import System
from rlslab.models.dynamics import Dynamics
from rlslab.report.dynamics import DynamicsInWords, in_s
from rlslab.report.summary import ModelSummary, described, dynamics_table

PLANTS = {
    "lag": ([2], [15, 1]),
    "unstable": ([2], [-15, 1]),
    "fast": ([2], [0.2, 1]),
    "repeated": ([2], [100, 20, 1]),
    "thrice": ([2], [1000, 300, 30, 1]),
    "slow": ([2], [1e7, 11e3, 1]),
    "ringing": ([3, 2], [4, 0.4, 1]),
    "integrator": ([2], [1, 0]),
    "lag and integrator": ([2], [10, 1, 0]),
    "two integrators": ([2], [1, 0, 0]),
}


def step_response(numerator, denominator, times):
    a, b, c, d = signal.tf2ss(np.trim_zeros(np.array(numerator, float), "f"), denominator)
    held = np.block([[a, b], [0 * c, 0 * d]])
    return np.array([(np.append(c, d) @ expm(held * t))[-1] if t >= 0 else 0 for t in times])


def sampled(numerator, denominator, dead_time=0.0):
    """With a row as the unit of time."""
    a = signal.cont2discrete((numerator, denominator), 1)[1]
    nk, terms = int(dead_time) + 1, len(a) - (dead_time % 1 == 0)
    steps = step_response(numerator, denominator, nk + np.arange(terms) - dead_time)
    return Dynamics(a[1:], (np.convolve(a, np.diff(steps, prepend=0))[:terms],), (nk,))


def fitted(dynamics, noise=0.0, rows=300, **settings):
    random = np.random.default_rng(0)
    u = random.normal(size=rows)
    y = signal.lfilter(dynamics.numerator(0), dynamics.denominator, u)
    orders = {"na": len(dynamics.a), "nb": len(dynamics.b[0]), "nk": dynamics.nk[0]}
    y += signal.lfilter([noise], dynamics.denominator, random.normal(size=rows))
    log = {"u": u, "y": y}
    data = rlslab.from_frame(log, y="y", u="u", intercept=False, **orders, **settings)
    return rlslab.run(rlslab.RunSpec("rls", data))


@pytest.mark.parametrize("dead_time", [0, 4, 0.3, 2.75])
@pytest.mark.parametrize("plant", PLANTS)
def test_the_plant_is_found_again(plant, dead_time):
    numerator, denominator = PLANTS[plant]
    found = Continuous.of(sampled(numerator, denominator, dead_time))
    # A response that starts flat fixes its start only to a root of the rounding error.
    assert_allclose(found.dead_times, dead_time, atol=1e-4)
    times = np.array([3.3, 4.5, 20, 200])
    again = step_response(found.numerators[0], found.denominator, times - found.dead_times[0])
    assert_allclose(again, step_response(numerator, denominator, times - dead_time), rtol=1e-6)


@pytest.mark.parametrize("order", [0, 1, 2, 3, 4, 6, 8, 12])
def test_any_numerator_of_one_more_term_has_an_exact_equivalent(order):
    random = np.random.default_rng(order)
    for nk in [0, 1, 3] * 4:
        pairs = random.uniform(0.3, 0.99, order // 2) * np.exp(3j * random.random(order // 2))
        a = np.atleast_1d(np.poly([*pairs, *pairs.conj(), *random.uniform(0.1, 1, order % 2)]))
        dynamics = Dynamics(a[1:], (random.normal(size=order + 1),), (nk,))
        found, expected = Continuous.of(dynamics), dynamics.step_responses(30)[:, 0]
        assert max(nk - 1, 0) <= found.dead_times[0] <= nk
        again = step_response(found.numerators[0], found.denominator, range(30) - found.dead_times)
        assert_allclose(again, expected, atol=1e-6 * abs(expected).max())


@pytest.mark.parametrize("surplus", [-1e-3, 0, 1e-3])
def test_noise_in_a_surplus_term_hardly_moves_the_dead_time(surplus):
    dynamics = Dynamics(np.array([-0.9]), (np.array([0.2, surplus]),), (5,))
    assert_allclose(dead_times(dynamics), 4, atol=0.02)


def test_a_lead_keeps_its_jump_and_its_whole_delay():
    b, a, _ = signal.cont2discrete(([8, 2], [10, 1]), 1)
    found = Continuous.of(Dynamics(a[1:], tuple(b), (3,)))
    assert_allclose([*found.numerators[0], *found.dead_times], [0.8, 0.2, 3])


@pytest.mark.parametrize("step", [1e-9, 0.1, 3e7])
@pytest.mark.parametrize("unit", [1e-20, 1, 1e12])
@pytest.mark.parametrize("inputs", [1, 2])
def test_scipy_discretises_it_to_the_model_in_any_units(step, unit, inputs):
    b = (unit * np.array([1.0, 0.5]), unit * np.array([0.2, -1.0, 0.3]))[:inputs]
    dynamics = Dynamics(np.array([-1.5, 0.7]), b, (1, 0)[:inputs])
    system = System.of(dynamics, step, True, None).to_scipy()
    assert isinstance(system, signal.lti)
    again = signal.dstep(system.to_ss().to_discrete(step), n=40)[1]
    assert_allclose(np.hstack(again), dynamics.step_responses(40), rtol=1e-7, atol=1e-9 * unit)


@pytest.mark.parametrize(
    ("a", "b", "reason"),
    [
        ([0.5], [1], "pole at -0.500 is on the negative axis.*lower na"),
        ([-0.5, 0], [1, 1], "pole at 0"),
        ([-0.5], [1, 1, 1], "3 terms.*nb=2"),
        ([], [1, 1], "2 terms.*higher na"),
    ],
)
def test_a_model_without_an_equivalent_is_refused(a, b, reason):
    dynamics = Dynamics(np.array(a, float), (np.array(b, float),), (3,))
    with pytest.raises(InputError, match=reason):
        System.of(dynamics, 0.1, True, None)
    assert dead_times(dynamics).tolist() == [2]


def test_dead_time_is_never_lost_in_silence():
    result = fitted(sampled([2], [15, 1], 4), sample_time=0.1)
    model = result.model
    assert model.dead_time == pytest.approx({"u": 0.4})
    with pytest.warns(ResultWarning, match="dead_time of 0.4000.*pade=3"):
        system = model.to_scipy(continuous=True)
    assert_allclose([*system.num, *system.den], [2 / 1.5, 1, 1 / 1.5])
    with warnings.catch_warnings(action="error"):
        assert_allclose(model.to_scipy(continuous=True, pade=0).den, system.den)
        response = model.to_scipy(continuous=True, pade=4).freqresp([2.0])[1]
    assert_allclose(response, 2 * np.exp(-0.8j) / (3j + 1), rtol=1e-7)
    with pytest.raises(InputError, match="pade needs continuous"):
        model.to_scipy(pade=2)
    lines = dict(ModelSummary(result).lines)
    assert lines["dead time"] == "0.4"
    assert lines["transfer function"] == "2 e^(-0.4 s) / (1.5 s + 1)"
    assert "2 e^(-0.4 s) / (1.5 s + 1)" in repr(result)


@pytest.mark.parametrize("form", ["tf", "ss"])
def test_python_control_gets_each_inputs_own_delay(form):
    pytest.importorskip("control")
    one = sampled([2], [15, 1])
    dynamics = Dynamics(one.a, one.b * 3, (5, 1, 2))
    system = System.of(dynamics, 0.1, True, 4).to_control(["a", "b", "c"], "y", form)
    assert system.isctime(strict=True)
    assert_allclose(system(2j)[0], 2 * np.exp(-2j * np.array([0.4, 0, 0.1])) / (3j + 1), rtol=1e-7)


def test_modes_and_a_resonance():
    result = fitted(sampled([2], [4, 0.4, 1]), noise=1e-4, sample_time=0.01)
    assert_allclose(result.model.modes.iloc[0], [0.2, 50 / (2 * np.pi), 0.1], rtol=1e-3)
    assert list(result.model.modes) == ["time_constant", "frequency", "damping"]
    (found,) = result.facts["arx"]["resonances"]
    assert abs(found["damping"] - 0.1) < 4 * found["damping_stderr"] < 1e-3
    assert "cycles per unit of time, damping 0.1" in dict(ModelSummary(result).lines)["resonance"]
    for key in ("has_integrator", "dead_time", "resonances", "numerators_in_s", "denominator_in_s"):
        del result.facts["arx"][key]  # As the releases stored it.
    assert [name for name, _ in DynamicsInWords(result).lines] == ["gain", "time constant"]
    assert "resonance" not in "".join(dynamics_table({"old": result}).as_lines())


@pytest.mark.filterwarnings("ignore:The innovations")
def test_the_buck_converter_rings(shared_data):
    data = rlslab.from_frame(shared_data / "plants/buck.csv", y="y", u="u1", time="t", na=2, nb=2)
    result = rlslab.run(rlslab.RunSpec(rlslab.RPEM(passes=50), data))
    (found,) = result.facts["arx"]["resonances"]
    assert abs(found["frequency"] - 815) < found["frequency_stderr"] < 80
    assert abs(found["damping"] - 0.33) < found["damping_stderr"] < 0.08


def test_an_integrator_has_a_rate():
    whole = sampled([2], [10, 1, 0])
    dynamics = Dynamics(np.array([-np.exp(-0.1)]), whole.b, whole.nk, integrator=True)
    assert_allclose(dynamics.step_responses(50)[:, 0], step_response([2], [10, 1, 0], range(50)))
    radians = np.array([0.01, 1])
    assert_allclose(dynamics.frequency_responses(radians), whole.frequency_responses(radians))
    result = fitted(dynamics, noise=1e-5, integrator=True, sample_time=0.5)
    model = result.model
    assert model.poles[0] == 1
    assert_allclose([model.gain["u"], *model.time_constants], [4, 5], rtol=1e-3)
    assert_allclose(model.modes.time_constant, [np.inf, 5], rtol=1e-3)
    assert model.to_scipy(continuous=True).den[-1] == 0
    assert 0 < result.facts["arx"]["static_gain_stderr"][0] < 0.01
    assert dict(ModelSummary(result).lines)["gain"].startswith("a rate of ")


@pytest.mark.parametrize(
    ("numerator", "denominator", "expected"),
    [
        ([0, 0, 3], [8, 6, 1], "3 / ((4 s + 1) (2 s + 1))"),
        ([0, -6, 3], [8, 1, 2], "1.5 (-2 s + 1) / (4 s^2 + 0.5 s + 1)"),
        ([0, 0, 3], [2, 1, 0], "3 / (s (2 s + 1))"),
        ([1e-4, 3], [1, 0], "3 / s"),
        ([3, 0], [2, 1], "3 s / (2 s + 1)"),
    ],
)
def test_transfer_functions_are_written_with_their_time_constants(numerator, denominator, expected):
    assert in_s(numerator, denominator, 0) == expected


def test_a_models_description_names_its_extras():
    data = {"na": 1, "input_degree": 2, "friction": True, "integrator": True}
    expected = "rls, na=1, powers of the inputs up to degree 2, friction, an integrator"
    assert described(data, "rls", {}) == expected
