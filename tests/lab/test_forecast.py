"""Forecasts of several steps."""

import numpy as np
import pandas as pd
import pytest
from lab.plants import lagged, nonlinear
from numpy.testing import assert_allclose
from scipy import signal

import rlslab
from rlslab import InputError, RunSpec, from_frame
from rlslab.cli.main import main
from rlslab.data.future import after_last_output

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

HORIZONS = [0, 4, 19]


def fitted(frame, estimator="rls", settings=None, **data):
    return rlslab.run(
        RunSpec(estimator, from_frame(frame, y="y", **data), settings or {}), remedies=False
    ).model


def autoregression(rows, seed=0):
    e = np.random.default_rng(seed).standard_normal(rows)
    return pd.DataFrame({"y": 10 + signal.lfilter([1], [1, -0.9], e)})


def test_73_known_parameters():
    known = {"theta0": [-0.9, 1], "p0": 1e-14}
    model = fitted(autoregression(2000), "rls", known, na=1)
    found = model.forecast({"y": [15]}, steps=3)
    assert_allclose(found["forecast"], [14.5, 14.05, 13.645])
    sigma = np.sqrt(np.mean(model.estimator.recent_errors**2))
    assert_allclose(found.high - found.forecast, 1.96 * sigma * np.array([1, 1.345, 1.570]), 5e-4)
    assert_allclose(found.forecast - found.low, found.high - found.forecast)
    assert list(found.index) == [1, 2, 3]


def test_it_agrees_with_statsmodels_on_an_arma_series():
    arima = pytest.importorskip("statsmodels.tsa.arima.model")
    y = signal.lfilter([1, 0.6], [1, -0.8], np.random.default_rng(0).standard_normal(3000))
    settings = {"structure": "armax", "nc": 1, "passes": 30}
    own = fitted({"y": y}, "rpem", settings, na=1).forecast({"y": y}, 10)
    peer = arima.ARIMA(y, order=(1, 0, 1)).fit().get_forecast(10)
    assert_allclose(own.forecast, peer.predicted_mean, atol=0.02)
    assert_allclose(own[["low", "high"]], peer.conf_int(), atol=0.15)


def plants(kind, seed, rows=1600):
    u, e, steps = np.random.default_rng(seed).standard_normal((3, rows))
    if kind == "ar":
        return autoregression(rows, seed), "rls", {}, {"na": 1}
    if kind == "arx":
        y = signal.lfilter([0, 1], [1, -1.5, 0.7], u) + signal.lfilter([1], [1, -1.5, 0.7], e)
        return pd.DataFrame({"u": u, "y": y}), "rls", {}, {"u": "u", "na": 2}
    if kind in ("oe", "oe with colour"):
        noise = e if kind == "oe" else lagged(e, [8], 3)
        frame = pd.DataFrame({"u": u, "y": lagged(u, [20, 5], 10) + 0.3 * noise})
        return frame, "rpem", {"passes": 30}, {"u": "u", "na": 2}
    if kind == "nonlinear":
        terms = {"u": "u", "na": 1, "nk": 2, "lag_degree": 2, "cross_terms": True}
        return nonlinear(rows, 0.1, seed), "rls", {}, terms
    if kind == "walk":
        return pd.DataFrame({"y": steps.cumsum()}), "rls", {}, {"na": 1}
    # The level walks; r is ten times too large, and so is q.
    settings = {"kalman": {"q": 0.9, "r": 10}, "rls": {"lam": 0.74}, "auto": {}}[kind]
    return pd.DataFrame({"y": 0.3 * steps.cumsum() + e}), kind, settings, {}


@pytest.mark.parametrize(
    "kind", ["ar", "arx", "oe", "oe with colour", "nonlinear", "walk", "kalman", "rls", "auto"]
)
def test_intervals_cover_at_1_5_and_20_steps(kind):
    covered = []
    for seed in range(8):
        frame, estimator, settings, data = plants(kind, seed)
        model = fitted(frame[:600], estimator, settings, **data)
        for end in range(600, 1580, 25):
            # Without the reading of tables, which would take most of the time.
            columns = {name: frame[name].to_numpy(copy=True)[end - 60 : end + 20] for name in frame}
            measured, columns["y"][60:] = columns["y"][60:].copy(), np.nan
            _, low, high = after_last_output(model, columns, 0.95)
            covered.append(((low < measured) & (measured < high))[HORIZONS])
            if model.estimator.follows_change():
                model.take(frame[end : end + 25].to_numpy())
    assert_allclose(np.mean(covered, axis=0), 0.95, atol=0.03)


def test_few_rows_widen_it_by_the_error_of_the_parameters():
    y = np.array([1.0, 3, 2, 5, 4, 6, 8, 7, 9, 12])
    model = fitted({"s": np.arange(10.0), "y": y}, x="s")
    found = model.forecast({"s": [9.0], "y": [12.0]}, future={"s": [4.5, 30]})
    widths = (found.high - found.low).to_numpy()
    assert_allclose(found.forecast, np.polyval(np.polyfit(np.arange(10), y, 1), [4.5, 30]))
    assert widths[1] > 2 * widths[0]


@pytest.mark.parametrize(
    "dates",
    [
        pd.date_range("2020-01-01", periods=63, freq="MS"),
        pd.date_range("2025-01-01", periods=64, freq="B").delete(40),
        pd.date_range("2025-01-29", periods=63, freq="D", tz="Europe/Oslo"),
        pd.Index(0.25 * np.arange(63)),
    ],
    ids=["months", "working days", "across a change of the clocks", "numbers"],
)
def test_it_continues_the_times(dates):
    frame = autoregression(60).assign(when=dates[:60])
    assert list(fitted(frame, na=1, time="when").forecast(frame, 3).index) == list(dates[60:])
    if dates.dtype.kind == "M":
        indexed = frame.set_index("when")
        assert list(fitted(indexed, na=1).forecast(indexed, 3).index) == list(dates[60:])


def test_the_times_of_the_future_table_are_kept():
    frame = autoregression(63).assign(t=[*range(60), 70, 71, 75], x=np.cos(np.arange(63)))
    model = fitted(frame[:60], x="x", na=1, time="t")
    assert list(model.forecast(frame[:60], future=frame[60:]).index) == [70, 71, 75]


def test_future_inputs_are_needed_once_the_delay_has_passed():
    u = np.random.default_rng(0).standard_normal(205)
    frame = pd.DataFrame({"u": u, "y": lagged(u, [5], 2, 3)})
    model, history = fitted(frame[:200], u="u", na=1, nk=3), frame[:200]
    assert_allclose(model.forecast(history, 3).forecast, frame.y[200:203])
    assert_allclose(model.forecast(history, future=frame[200:]).forecast, frame.y[200:])
    with pytest.raises(InputError, match=r"4 ahead needs future values of 'u'.*steps=3"):
        model.forecast(history, 5)
    with pytest.raises(InputError, match="longer history"):
        model.forecast(history[:2], 1)
    with pytest.raises(InputError, match="steps"):
        model.forecast(history, 0)
    lost = history.assign(y=history.y.where(history.index < 197))
    assert_allclose(model.forecast(lost, 2).forecast, frame.y[200:202])


def test_the_command_forecasts_the_blank_rows_at_the_end_and_draws_them(tmp_path, capsys):
    frame = autoregression(106).assign(day=pd.date_range("2025-01-01", periods=106))
    model = fitted(frame[:100], na=1, time="day")
    model.save(tmp_path / "own.model")
    frame.assign(y=frame.y[:100]).to_csv(tmp_path / "log.csv", index=False)
    keys = {"model": "own.model", "data.path": "log.csv", "output_dir": "out"}
    assert (
        main(["predict", "data.time=day", *(f"{k}={tmp_path / v}" for k, v in keys.items())]) == 0
    )
    assert "Forecast of 6 rows, with 95% intervals" in capsys.readouterr().out
    (rows,) = (tmp_path / "out/predictions").glob("*.csv")
    written, expected = pd.read_csv(rows), model.forecast(frame[:100], 6)
    assert_allclose(written.filter(like="forecast")[100:], expected)
    assert rows.with_suffix(".png").stat().st_size > 10_000
    for figure in (
        rlslab.plot_forecast(written),
        rlslab.plot_forecast(expected, frame.set_index("day").y[:100]),
    ):
        assert [len(line.get_xdata()) for line in figure.axes[0].lines] == [6, 50]
        assert len(figure.axes[0].collections) == 1
