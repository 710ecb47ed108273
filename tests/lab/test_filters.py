"""Adaptive filters in the laboratory, against plain loops and batch solves."""

import io
import pickle
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from scipy.io import wavfile
from scipy.linalg import toeplitz
from scipy.signal import lfilter

import rlslab
from rlslab import RunSpec, make_data, registry
from rlslab.errors import InputError
from rlslab.metrics.sums import Timeline
from rlslab.report.content import Content
from rlslab.runtime.backends.compiled import CompiledBackend
from rlslab.tracking.codec import metrics as mlflow_metrics

pytestmark = pytest.mark.filterwarnings("ignore::rlslab.errors.ResultWarning")


def run(estimator, data, settings=None, **size):
    return rlslab.run(RunSpec(estimator, data, settings, **size))


def db(power):
    return 10 * np.log10(power)


def lags(u, taps):
    return toeplitz(u, np.zeros(taps))


def plain_nlms(u, y, taps, eps, mu=0.1):
    theta, path, errors = np.zeros(taps, y.dtype), [], []
    for x, wanted in zip(lags(u, taps), y, strict=True):
        errors.append(wanted - x @ theta)
        theta = theta + mu * errors[-1] * x.conj() / (eps + np.vdot(x, x).real)
        path.append(theta)
    return np.array(errors), np.array(path)


@pytest.fixture
def recorded(tmp_path):
    def record(u, y, **settings):
        paths = {"input": tmp_path / "far.wav", "output": tmp_path / "mic.wav"}
        for path, signal in zip(paths.values(), (u, y), strict=True):
            wavfile.write(path, 8000, np.ascontiguousarray(signal))
        return make_data("audio", **paths, **settings)

    return record


def echo(steps=6000, **settings):
    samples = make_data("fir", **settings).trial(steps)
    return 0.1 * samples.x[:, 0], 0.1 * samples.y


@pytest.mark.parametrize("kind", ["white", "coloured", "speech"])
def test_the_output_is_the_path_with_noise_at_the_given_ratio(kind):
    data = make_data("fir", taps=48, input=kind, snr=20, change=0.25, response="sparse")
    samples = data.trial(20_000, seed=3)
    u, clean = samples.x[:, 0], (samples.x * samples.theta).sum(axis=1)
    np.testing.assert_array_equal(samples.x, lags(u, 48))
    assert np.mean(u**2) == pytest.approx(1)
    assert db(clean.var() / (samples.y - clean).var()) == pytest.approx(20, abs=0.2)
    assert np.flatnonzero(np.diff(samples.theta, axis=0).any(axis=1)).tolist() == [4999]
    assert np.count_nonzero(samples.theta[0]) == 3
    spread = np.linalg.cond(samples.x.T @ samples.x)
    assert {"white": 1, "coloured": 200, "speech": 200}[kind] < spread
    assert kind != "white" or spread < 1.5


@pytest.mark.parametrize(
    ("settings", "share"), [({"input": "speech"}, 0.2), ({"pauses": 0.5}, 0.5)]
)
def test_the_input_pauses(settings, share):
    u = make_data("fir", taps=1, **settings).trial(400_000).x[:, 0]
    assert np.mean(u == 0) == pytest.approx(share, abs=0.06)


def test_the_equalisers_truth_is_the_batch_solution_and_recovers_the_symbols():
    data = make_data("fir", input="qpsk", taps=9, channel=[1, "0.5j", -0.2], delay=3, snr=15)
    samples = data.trial(100_000)
    batch = np.linalg.lstsq(samples.x, samples.y)[0]
    np.testing.assert_allclose(samples.theta[0], batch, atol=0.005)
    np.testing.assert_allclose(abs(samples.y[3:].real), np.sqrt(0.5))
    assert np.mean(np.sign((samples.x @ batch).real) == np.sign(samples.y.real)) > 0.999


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"delay": 3}, "delay has no meaning"),
        ({"input": "qpsk", "pauses": 0.1}, "pauses has no meaning"),
        ({"input": "qpsk", "channel": [0]}, "passes nothing"),
        ({"input": "qpsk", "delay": 34}, "more than 33 steps"),
    ],
)
def test_a_setting_without_effect_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        make_data("fir", **settings)


@pytest.mark.parametrize("settings", [{"input": "speech", "change": 0.8}, {"input": "qpsk"}])
def test_metrics_and_curves_are_those_of_a_plain_loop(settings):
    data, steps = make_data("fir", taps=8, **settings), 2999
    result = run("nlms", data, steps=steps, trials=3)
    points = Timeline(steps).points
    erle, squares, misses = [], [], []
    for samples in (data.trial(steps, 0, trial) for trial in range(3)):
        errors, path = plain_nlms(samples.x[:, 0], samples.y, 8, eps=0.08)
        squares.append(abs(errors) ** 2)
        erle.append(db((abs(samples.y[1499:]) ** 2).sum() / squares[-1][1499:].sum()))
        misses.append((abs(path - samples.theta) ** 2).sum(1) / (abs(samples.theta) ** 2).sum(1))
    np.testing.assert_allclose(result.paired_errors["erle_db"], erle)
    assert result.metrics["erle_db"] == pytest.approx(np.mean(erle))
    late = np.array(misses)[:, 3 * steps // 4 :].mean(axis=1)
    assert result.metrics["misalignment_db"] == pytest.approx(db(late).mean(), abs=0.2)
    np.testing.assert_allclose(
        result.curves["misalignment_db"], db(np.mean(misses, axis=0)[points - 1]), atol=1e-9
    )
    by_bin = [part.mean() for part in np.split(np.mean(squares, axis=0), points[:-1])]
    np.testing.assert_allclose(np.nan_to_num(10 ** (result.curves["error_db"] / 10)), by_bin)
    alone = run("nlms", data, steps=steps, trials=1)
    assert alone.metrics["erle_db"] == pytest.approx(erle[0])


def test_other_data_have_the_metrics_on_request():
    assert "erle_db" not in run("rls", "static", trials=2).metrics
    found = rlslab.compare("rls", "static", trials=1, rank_by="misalignment_db").best
    relative = found.metrics["param_error"] / np.linalg.norm(found.truth)
    assert found.metrics["misalignment_db"] == pytest.approx(db(relative**2))


def test_a_run_on_audio_is_a_plain_loop_whatever_its_units(recorded):
    u, y = echo(taps=16, input="speech")
    result = run("nlms", recorded(u, y, taps=16))
    errors, path = plain_nlms(u, y, 16, eps=16 * np.mean(u**2) / 100)
    np.testing.assert_allclose(result.residual, errors, atol=1e-12)
    np.testing.assert_allclose(result.theta, path[-1])
    erle = db((y[3000:] ** 2).sum() / (errors[3000:] ** 2).sum())
    assert result.metrics["erle_db"] == pytest.approx(erle)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(result)).residual, result.residual)
    for estimator in (rlslab.NLMS(), rlslab.RLS()):
        loud, quiet = (run(estimator, recorded(k * u, k * y, taps=16)) for k in (1, 1e-4))
        np.testing.assert_allclose(quiet.theta, loud.theta, atol=1e-7)
    given = run(rlslab.NLMS(eps=1e-6), recorded(u, y, taps=16))
    np.testing.assert_allclose(given.residual, plain_nlms(u, y, 16, 1e-6)[0], atol=1e-9)


@pytest.mark.parametrize("estimator", ["lattice", "nlms"])
def test_the_defaults_cancel_an_echo_of_speech(shared_data, recorded, estimator):
    u = wavfile.read(shared_data / "speech.wav")[1] / 32768
    rng = np.random.default_rng(0)
    y = lfilter(0.1 * rng.standard_normal(256) * np.exp(-np.arange(256) / 60), 1, u)
    y += y.std() * 10 ** (-35 / 20) * rng.standard_normal(len(y))
    result = run(estimator, recorded(u, y))
    assert result.metrics["erle_db"] > 25
    assert not result.notes


def test_neither_the_lags_nor_the_taps_of_every_row_are_held(recorded, monkeypatch):
    data, kept = recorded(*echo(40_000, taps=256)), []
    run("nlms", data)
    feed = CompiledBackend.feed

    def counting(self, rows, wanted):
        kept.append(-(-rows.steps // wanted.every))
        return feed(self, rows, wanted)

    monkeypatch.setattr(CompiledBackend, "feed", counting)
    tracemalloc.start()
    run("nlms", data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    # The matrix of lags takes 82 MB. A run asks for a block of 31 MB that it never touches.
    assert peak < 45e6
    assert sum(kept) < 400


def test_a_metric_plugin_gets_every_row(monkeypatch):
    known = {kind: registry.plugins(kind) for kind in ("estimator", "data", "metric")}
    monkeypatch.setattr(registry, "_plugins", known)

    @rlslab.register("early_miss")
    class EarlyMiss(rlslab.Metric):
        """A sum of what is known in row 777."""

        def of_trial(self, trial):
            return trial.theta[777, 0] - trial.truth[777, 0] + trial.innovation[777]

    data = make_data("fir", taps=8)
    result = run("nlms", data, steps=1000, trials=2, metrics=["early_miss"])
    samples = data.trial(1000, 0, 1)
    errors, path = plain_nlms(samples.x[:, 0], samples.y, 8, 0.08)
    expected = path[777, 0] - samples.theta[777, 0] + errors[777]
    assert result.paired_errors["early_miss"][1] == pytest.approx(expected)


def test_runs_on_one_recording_are_paired_and_the_taps_compete(recorded):
    data = recorded(*echo(taps=32))
    found = rlslab.compare("nlms", data, grid={"data.taps": [8, 32], "estimator.mu": [0.1, 0.101]})
    (ranking,), table = found.rankings, found.table
    assert ranking.metric == "erle_db"
    assert table["data.taps"].tolist() == [32, 32, 8, 8]
    assert (table.difference_low[1:] < table.difference[1:]).all()
    assert (table.difference[1:] < table.difference_high[1:]).all()
    assert table.difference_high[2] < -10
    searched = rlslab.compare("nlms", data, grid={"data.taps": "best"}).best
    assert 24 <= searched.spec.value_of("data.taps") <= 64


def test_the_best_lambda_follows_a_change_of_path():
    data = make_data("fir", taps=8, change=0.5)
    best = rlslab.compare("rls", data, grid={"lambda": "best"}, trials=2).best
    assert 0.97 < best.spec.forgetting_factor < 0.995


def delayed(signal, samples):
    return np.append(np.zeros(samples), signal[:-samples])


U, Y = echo(taps=32, input="coloured")
ADVICE = {
    "missing_lags": ((U, Y), {"taps": 8}, {}, "data.taps"),
    "missing_lags ": ((U, delayed(Y, 700)), {"taps": 64}, {}, "data.delay"),
    "delay": ((U, delayed(Y, 50)), {"taps": 64, "delay": 200}, {}, "data.delay"),
    "changing": (echo(taps=16, change=0.3), {"taps": 16}, {}, "lambda"),
    "short_memory": ((U, Y), {"taps": 32}, {"lam": 0.9}, "lambda"),
}


@pytest.mark.parametrize("code", ADVICE)
def test_advice_quotes_what_it_gives(recorded, code):
    signals, settings, own, key = ADVICE[code]
    result = run("rls", recorded(*signals, **settings), own)
    (note,) = result.notes
    (changes,) = note.changes
    assert (note.code, [*changes]) == (code.strip(), [key])
    followed = rlslab.run(result.spec.with_value(key, changes[key]))
    before, after = (one.metrics["erle_db"] for one in (result, followed))
    assert f"from {before:.1f} to {after:.1f}." in note.message
    assert after > 25


def test_a_hopeless_recording_is_explained(recorded):
    def message(*signals, taps=32):
        (note,) = run("nlms", recorded(*signals, taps=taps)).notes
        return note.message

    assert "comes 40 samples before the input" in message(delayed(U, 40), U)
    assert "removes little or nothing" in message(U, np.random.default_rng(1).normal(0, 0.1, 6000))
    assert "6,000 samples for 2,000 taps" in message(U, Y, taps=2000)


def test_a_report_opens_with_learning_curves_and_the_taps():
    found = rlslab.compare(["rls", "nlms"], "fir", grid={"lambda": [0.99, 1]}, trials=2)
    curves, taps, _ = Content(found.sweep).opening
    assert [curves.key, taps.key] == ["learning-curves", "taps"]
    np.testing.assert_array_equal(
        curves.panels[0].series[0].y, found.best.curves["misalignment_db"]
    )
    np.testing.assert_array_equal(taps.panels[0].series[-1].y, make_data("fir").trial(1).theta[0])
    assert found.best.plot().axes


def test_many_lags_of_a_table_are_shown_and_advised_on_as_a_whole():
    u = lfilter(np.poly([-1] * 8), 1, np.random.default_rng(0).normal(size=1500))
    y = lfilter([0, 0, 1], 1, u) + np.random.default_rng(1).normal(size=1500)
    result = run("rls", rlslab.from_frame({"u": u, "y": y}, y="y", u="u", nb=40))
    for shown in (repr(result), result._repr_html_()):
        assert "b1 to b40" in shown
        assert "const" in shown
        assert "Drop one" not in shown
    assert "no power at some frequencies" in " ".join(note.message for note in result.notes)
    assert [axes.get_title("left") for axes in result.plot().axes] == ["b1 to b40", "const"]
    stored = [value for key, value, _ in mlflow_metrics(result, 10) if key == "taps/b1_to_b40"]
    assert stored == result.theta[:40].tolist()


def test_progress_covers_the_table_of_rows():
    x = np.random.default_rng(0).normal(size=(3000, 2))
    events = []
    rlslab.run(
        RunSpec(data=rlslab.from_arrays(x, x[:, 0])),
        progress=lambda done, total: events.append(done / total),
        on_rows=lambda rows: events.append("rows"),
    )
    assert events[-3:] == [0.5, "rows", 1]


def test_the_taps_can_be_printed_in_an_older_encoding(monkeypatch):
    result, out = run("nlms", "fir", trials=1), io.TextIOWrapper(io.BytesIO(), "cp1252")
    monkeypatch.setattr("sys.stdout", out)
    print(result, flush=True)
    assert b"b1 to b32: #_" in out.buffer.getvalue()


def test_windup_in_a_pause_gets_a_remedy_that_was_tried(recorded):
    result = run("rls", recorded(*echo(20_000, taps=8, pauses=0.3), taps=8), {"lam": 0.9})
    windup, memory = result.notes
    assert (windup.code, windup.advice) == ("windup", "")
    assert "the taps are no longer determined" in windup.message
    assert memory.changes == [{"lambda": 0.996}]


def test_runs_side_by_side_import_no_scipy_on_their_threads(tmp_path):
    """Two of them could deadlock, and one run would fail."""
    script = """
import sys, threading, pathlib, rlslab
from rlslab.data.audio import Audio

class Watch:
    def find_spec(self, name, *_):
        if name.startswith("scipy") and threading.current_thread() is not threading.main_thread():
            print(name)

sys.meta_path.insert(0, Watch())
audio = Audio(**Audio.example_settings(pathlib.Path(sys.argv[1])))
print(len(rlslab.compare(["lattice", "nlms"], audio, threads=2).results))
"""
    done = subprocess.run([sys.executable, "-c", script, tmp_path], capture_output=True, text=True)
    assert done.stdout.split() == ["2"], done.stderr
