"""data.resample: uneven stamps and logs of changes, on an even grid."""

from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

import rlslab
from rlslab import InputError
from rlslab.data.file import File
from rlslab.lab.predict import predict_file

pytestmark = pytest.mark.filterwarnings("ignore:The innovations")

ARX = {"y": "y", "u": "u", "na": 1, "time": "t"}


def plant(lag=20, hold=100, rows=3000, delay=1):
    """Sampled every second, without noise. Its gain is 2."""
    u, pole = (
        np.repeat(np.random.default_rng(0).integers(0, 9, rows // hold), hold),
        np.exp(-1 / lag),
    )
    y = signal.lfilter([0] * delay + [2 * (1 - pole)], [1, -pole], u)
    return pd.DataFrame({"t": np.arange(rows, dtype=float), "u": u.astype(float), "y": y})


def uneven(rows=800):
    rng = np.random.default_rng(1)
    t = np.cumsum(rng.exponential(1.0, rows))
    u = np.repeat(rng.standard_normal(rows // 20), 20)
    y = np.zeros(rows)
    for i, decay in enumerate(np.exp(-np.diff(t) / 10)):
        y[i + 1] = decay * y[i] + 2 * (1 - decay) * u[i]
    return pd.DataFrame({"t": t, "u": u, "y": y})


def changes(log, deadband, blanks):
    """What a logger keeps that writes a row only when a column has changed."""
    moved, last = np.zeros(len(log), bool), np.inf
    switched = (log.u.diff() != 0).to_numpy()
    for i, y in enumerate(log.y):
        moved[i] = abs(y - last) > deadband
        last = y if moved[i] or (switched[i] and not blanks) else last
    shown = log.assign(u=log.u.where(switched), y=log.y.where(moved)) if blanks else log
    return shown[moved | switched]


def loaded(table, resample=1, **settings):
    return rlslab.from_frame(table, **ARX | settings, resample=resample).load()


def fitted(table, resample=1, **settings):
    data = rlslab.from_frame(table, **ARX | settings, resample=resample)
    return rlslab.run(rlslab.RunSpec("rls", data), remedies=False)


def test_inputs_are_held_and_outputs_interpolated():
    log = uneven()
    recording = loaded(log, 0.5)
    grid = np.arange(log.t[0], log.t.iloc[-1], 0.5)
    assert_allclose(recording.times, grid[1:])
    assert_allclose(recording.log.columns["y"], np.interp(grid, log.t, log.y), atol=1e-9)
    assert_array_equal(recording.log.columns["u"], log.set_index("t").u.asof(grid))
    assert (recording.sample_time, recording.warnings, recording.log.starts) == (0.5, (), ())


def test_without_it_the_warning_names_it():
    (warning, *_) = loaded(uneven(), None).warnings
    assert "uneven" in warning and "data.resample" in warning


@pytest.mark.parametrize(("start", "step"), [(0, 0.1), (1.7e9, 0.02), (5, 1 / 3), (0, 2e-7)])
def test_an_even_log_stays_as_it_is(start, step):
    log = plant().assign(t=lambda log: start + step * log.t)
    recording = loaded(log, True)
    assert recording.sample_time == step
    assert_array_equal(recording.log.columns["y"], log.y)
    assert_array_equal(recording.log.columns["u"], log.u)


@pytest.mark.parametrize("step", ["30s", "0.5min", 30, timedelta(seconds=30)], ids=str)
def test_dates_take_a_duration(step):
    log = uneven()
    dated = log.assign(t=pd.Timestamp("2024-03-01") + pd.to_timedelta(log.t - log.t[0], "min"))
    recording = loaded(dated, step)
    assert_allclose(recording.samples.y, loaded(log, 0.5).samples.y, atol=1e-8)
    grid = pd.date_range("2024-03-01 00:00:30", periods=len(recording.times), freq="30s")
    assert_array_equal(recording.times, grid)
    assert "resampled at a step of 30 s" in recording.reading


def test_true_chooses_a_plain_step_and_says_so():
    log = plant()
    log["t"] = 3 * log.t + np.random.default_rng(0).uniform(-0.4, 0.4, len(log))
    assert "3000 rows resampled at a step of 3;" in loaded(log, True).reading


def test_a_long_gap_stays_open_and_a_short_one_is_closed():
    log = plant().drop(index=[50, 51, 52, *range(1030, 1540)])
    recording = loaded(log)
    assert (recording.log.rows, recording.log.starts) == (2490, (1030,))
    assert "1 long gap left open" in recording.reading


def test_a_column_that_drops_out_for_long_is_not_made_up():
    log = plant()
    log.loc[500:599, "y"] = log.loc[900:999, "u"] = log.loc[[20, 21], ["u", "y"]] = np.nan
    columns = loaded(log).log.columns
    assert_array_equal(np.flatnonzero(np.isnan(columns["y"])), range(500, 600))
    assert_array_equal(np.flatnonzero(np.isnan(columns["u"])), range(910, 1000))


@pytest.mark.parametrize(
    ("lag", "delay", "blanks"),
    [(20, 1, False), (20, 1, True), (5, 30, False), (5, 30, True), (0.01, 1, False)],
)
def test_a_log_of_changes_is_restored_within_its_deadband(lag, delay, blanks):
    log = plant(lag, hold=400, rows=8000, delay=delay)
    recording = loaded(changes(log, 0.02, blanks), True)
    columns, rows = recording.log.columns, recording.log.rows
    assert (recording.sample_time, recording.log.starts) == (1, ())
    assert_array_equal(columns["u"], log.u[:rows])
    assert_allclose(columns["y"], log.y[:rows], atol=0.04)


def test_an_outage_in_a_log_of_changes_stays_open():
    log = changes(plant(hold=400, rows=8000), 0.02, blanks=False)
    assert len(loaded(log[~log.t.between(1000, 2300)]).log.starts) == 1


def test_fitted_rows_do_not_depend_on_held_out_outputs():
    for log in (uneven(), changes(plant(hold=300), 0.02, blanks=True)):
        other = log.copy()
        other.iloc[len(log) - round(0.3 * len(log)) :, 2] *= np.arange(round(0.3 * len(log)))
        first, second = (loaded(one, True, holdout=0.3).log.fitted_part() for one in (log, other))
        assert_array_equal(first.columns["y"], second.columns["y"])


def test_records_at_different_rates_share_one_grid():
    log = plant()
    recording = loaded([log[:1000], log[1000::2]], validation=log[::4])
    assert (recording.log.starts, recording.warnings) == ((1000,), ())
    assert_array_equal(recording.log.validation["u"], log.u[:-3])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"time": ()}, "data.resample needs the time of each row"),
        ({"resample": 1e-9}, r"finer than the stamps.*Try data.resample=1,"),
        ({"resample": 1e6}, "longer than the whole log"),
        ({"resample": "1s"}, "is a duration, but 't' holds numbers"),
        ({"resample": "often"}, "must be a step above 0"),
        ({"resample": 0}, "must be a step above 0"),
        ({"sample_time": 2}, "Leave out data.sample_time"),
        ({"validation": plant()[["u", "y"]]}, "validation DataFrame has no column 't'"),
        ({"table": plant()[::-1]}, "row 2: .* go backward, so data.resample .*data.record"),
        ({"table": plant().assign(t=1.0)}, "two different times"),
    ],
)
def test_refusals(change, message):
    with pytest.raises(InputError, match=message):
        loaded(**{"table": plant()} | change)


def test_a_stream_refuses_it():
    with pytest.raises(InputError, match=r"data\.resample interpolates"):
        rlslab.stream([], **ARX, resample=1)


def test_a_model_answers_for_each_row_of_the_table(tmp_path):
    log = uneven()
    result = fitted(log, 0.5, nk=0)
    result.model.save(tmp_path / "m")
    model = rlslab.load_model(tmp_path / "m")
    grid = pd.DataFrame(loaded(log, 0.5).log.columns)
    times = log.t[0] + 0.5 * grid.index
    for method in (model.predict, model.simulate, lambda table: model.predict_interval(table)[1]):
        assert_allclose(method(log), np.interp(log.t, times, method(grid)))
    log.to_csv(tmp_path / "log.csv", index=False)
    found = predict_file(model, File(path=tmp_path / "log.csv"))
    assert found.metrics["simulation_fit"] == pytest.approx(result.metrics["simulation_fit"])
    assert_allclose(found.frame[["t", "y", "simulation"]], np.c_[log.t, log.y, model.simulate(log)])
    with pytest.raises(InputError, match="does not suit the model"):
        predict_file(model, File(path=tmp_path / "log.csv", resample=2))


def test_a_schedule_of_inputs_is_held_however_long():
    model = fitted(plant()).model
    schedule = {"t": [0, 1, 2, 3, 4, 5, 900], "u": [1] * 5 + [3, 3], "y": [2] + [None] * 6}
    assert model.simulate(schedule)[-2:] == pytest.approx([2, 6])


def test_updates_go_on_along_the_same_grid(tmp_path):
    log = uneven()
    model = fitted(log[:400], 2).model
    for row in range(400, 420):
        model.update(log.iloc[row])
    model.save(tmp_path / "m")
    model = rlslab.load_model(tmp_path / "m")
    model.update(log[420:])
    assert_allclose(model.estimator.theta, fitted(log, 2).model.estimator.theta)


def test_the_cell_keeps_its_rests_and_its_charge(shared_data):
    log = pd.read_csv(shared_data / "plants" / "cell.csv")
    recording = loaded(log, True, u="u1")
    assert (recording.sample_time, recording.log.rows, recording.log.starts) == (1, 48882, ())
    charge = (log.u1[:-1] * np.diff(log.t)).sum()
    assert recording.log.columns["u1"].sum() == pytest.approx(charge, rel=0.01)
