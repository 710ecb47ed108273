"""Several records of one plant: lists of tables, and a column that tells them apart."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

import rlslab
from rlslab import InputError
from rlslab.data.file import File
from rlslab.lab.predict import predict_file
from rlslab.lab.study import study_of
from rlslab.report.manifest import find_data, read_manifest

pytestmark = pytest.mark.filterwarnings("ignore:The innovations")

ARX = {"y": "y", "u": "u", "na": 1}
POLE = np.exp(-1 / 30)


def records(count=6, rows=120, noise=0.05):
    """Case 62: each from rest, with a lag of 30 and a gain of 2."""
    rng, found = np.random.default_rng(0), []
    for _ in range(count):
        u = np.repeat(rng.uniform(0.5, 2, rows // 20), 20)
        y = signal.lfilter([0, 2 * (1 - POLE)], [1, -POLE], u) + rng.normal(0, noise, rows)
        found.append(pd.DataFrame({"t": np.arange(rows, dtype=float), "u": u, "y": y}))
    return found


def stacked(parts, labels="ABCDEF"):
    labelled = (part.assign(run=label) for part, label in zip(parts, labels, strict=False))
    return pd.concat(labelled, ignore_index=True)


def fitted(table, **settings):
    spec = rlslab.RunSpec("rls", rlslab.from_frame(table, **ARX | settings))
    return rlslab.run(spec, remedies=False).model


def least_squares(parts):
    x = np.vstack([np.c_[-p.y[:-1], p.u[:-1], np.ones(len(p) - 1)] for p in parts])
    return np.linalg.lstsq(x, np.concatenate([p.y[1:] for p in parts]))[0]


def saved(parts, folder):
    paths = [folder / f"day{i}" / "log.csv" for i in range(len(parts))]
    for part, path in zip(parts, paths, strict=True):
        path.parent.mkdir()
        part.to_csv(path, index=False)
    return paths


def test_every_way_to_give_records_is_least_squares_within_them(tmp_path):
    parts = records(3)
    paths = saved(parts, tmp_path)
    stacked(parts).to_csv(tmp_path / "all.csv", index=False)
    ways = [
        (parts, {}),
        (paths, {}),
        ([parts[0], paths[1], parts[2].to_dict("list")], {}),
        (tmp_path / "all.csv", {"record": "run"}),
        (stacked(parts, [7, 2.5, 3]), {"record": "run"}),
        (stacked(parts, pd.date_range("2024", periods=3)), {"record": "run"}),
        (stacked(parts).sort_values("t", kind="stable"), {"record": "run"}),
        ([stacked(parts[:2]), stacked(parts[2:])], {"record": "run"}),
    ]
    for table, settings in ways:
        recording = rlslab.from_frame(table, **ARX, time="t", **settings).load()
        assert (recording.log.starts, recording.sample_time) == ((120, 240), 1)
        assert recording.warnings == ()
        assert "3 records; 357 of 360 rows used (3 to start the lags)" in recording.reading
        assert_allclose(fitted(table, **settings).estimator.theta, least_squares(parts))


def test_the_holdout_and_the_chosen_rows_count_through_all_the_records():
    log = rlslab.from_frame(records(3), **ARX, holdout=0.5, rows=[101, 300]).load().log
    assert (log.rows, log.fitted, log.starts) == (200, 100, (20, 140))


def test_a_row_needs_a_label_unless_it_is_blank(load):
    with pytest.raises(InputError, match=r"line 4: column 'run' \(data.record\) has no label"):
        load("run,u,y\na,1,2\na,2,3\n,3,4\nb,4,4\n", **ARX, record="run")
    log = load("run,u,y\n1,1,2\n1.0,5,3\n,,\n2,4,4\n2,3,1\n", **ARX, record="run").log
    assert log.starts == (3,)


@pytest.mark.parametrize(
    ("table", "settings", "message"),
    [
        (records(1)[0], {"record": "u", "na": 30}, "longest record has 20.*check data.record"),
        (records(1)[0], {"record": "run"}, r"no column 'run' \(data.record\)"),
        (records(1)[0], {"record": "y"}, "cannot be data.y"),
        ([records(1)[0], records(1)[0][["y"]]], {}, "DataFrame 2 has no column 'u'"),
        (
            [records(1)[0], records(1)[0].assign(t=pd.date_range("2024", periods=120))],
            {"time": "t"},
            "dates in DataFrame 2, but not in DataFrame 1",
        ),
    ],
)
def test_refusals(table, settings, message):
    with pytest.raises(InputError, match=message):
        rlslab.from_frame(table, **ARX | settings)


def test_records_at_different_rates_are_pointed_out():
    first, second = records(2)
    recording = rlslab.from_frame([first, second.assign(t=2 * second.t)], **ARX, time="t").load()
    (warning,) = recording.warnings
    assert "DataFrame 2, row 2" in warning and "2 apart in this record, but 1 apart" in warning
    assert "data.resample" in warning and recording.sample_time is None


@pytest.mark.parametrize(("shift", "words"), [(0, "go backward"), (5000, "a long gap of 4881")])
def test_a_break_in_time_names_the_remedy(shift, words):
    first, second = records(2)
    joined = pd.concat([first, second.assign(t=second.t + shift)])
    (warning,) = rlslab.from_frame(joined, **ARX, time="t").load().warnings
    assert "row 121" in warning and words in warning and "data.record" in warning


@pytest.mark.parametrize("between", [",\n", ",\n,\n,\n", "\n", "u,y\n"])
def test_62_records_that_were_joined_are_pointed_out(load, between):
    texts = [part[["u", "y"]].to_csv(index=False, header=False) for part in records()]
    (warning,) = load("u,y\n" + between.join(texts), **ARX).warnings
    assert "'y' jumps" in warning and "4 more" in warning and "data.record" in warning
    assert load("u,y\n" + between.join(texts), y="y", x="u").warnings == ()


def test_lost_rows_are_not_taken_for_joins(shared_data):
    rng = np.random.default_rng(0)
    for name in ("lamp", "flutter", "positioner", "room", "winding", "aircraft"):
        log = pd.read_csv(shared_data / "plants" / f"{name}.csv").astype(float)
        log.iloc[rng.choice(len(log), 20)] = np.nan
        warned = rlslab.from_frame(log, y="y", u="u1", na=1).load().warnings
        assert not [warning for warning in warned if "jumps" in warning], name


def test_the_table_of_rows_names_the_record_and_the_row():
    parts = records(2, rows=20)
    labels = dict(rlslab.from_frame(parts, **ARX).load().row_labels(slice(18, 20)))
    assert (list(labels["record"]), list(labels["row"])) == (
        ["DataFrame 1", "DataFrame 2"],
        [20, 1],
    )
    mixed = stacked(parts).sort_values("t", kind="stable")
    labels = dict(rlslab.from_frame(mixed, **ARX, record="run").load().row_labels(slice(18, 21)))
    assert (list(labels["run"]), list(labels["row"])) == (["A", "B", "B"], [39, 2, 4])


def test_a_validation_record_may_be_several():
    parts = records(4)
    for validation in (parts[2:], stacked(parts[2:])):
        data = rlslab.from_frame(stacked(parts[:2]), **ARX, record="run", validation=validation)
        assert data.load().log.validation_starts == (120,)


def test_a_model_keeps_records_apart_and_answers_in_the_order_of_the_table(tmp_path):
    parts = records(3)
    fitted(stacked(parts), record="run", time="t").save(tmp_path / "m")
    model = rlslab.load_model(tmp_path / "m")
    mixed = stacked(parts).sort_values("t", kind="stable")
    for method in (model.predict, model.simulate):
        alone = np.concatenate([method(part) for part in parts])
        assert_allclose(method(parts), alone)
        assert_allclose(method(mixed), alone[mixed.index])
    assert_array_equal(np.isnan(model.predict_interval(mixed)[0]), mixed.t == 0)
    assert np.isnan(model.smooth(parts).theta).sum() == 0
    mixed.to_csv(tmp_path / "mixed.csv", index=False)
    frame = predict_file(model, File(path=tmp_path / "mixed.csv")).frame
    assert list(frame["run"]) == list(mixed.run) and list(frame["row"]) == list(range(1, 361))
    assert_allclose(frame["prediction"], model.predict(mixed))


def test_an_update_goes_on_within_a_record_and_starts_anew_with_the_next():
    parts = records(3)
    whole = stacked(parts)
    model = fitted(whole[:60], record="run")
    for rows in (whole[60:120], whole[120:121], whole[121:241], whole[241:]):
        model.update(rows)
    assert_allclose(model.estimator.theta, least_squares(parts))
    model = fitted(parts[0])
    model.update(parts[1:2])
    model.update(parts[2:])
    assert_allclose(model.estimator.theta, least_squares(parts))


@pytest.mark.parametrize("cut", [1, 120, 121, 300])
def test_a_stream_starts_its_lags_anew_also_across_a_restart(tmp_path, cut):
    parts = records()
    header, *lines = stacked(parts).to_csv(index=False).splitlines()
    state = tmp_path / "state"
    with warnings.catch_warnings(action="error"):
        list(rlslab.stream([header, *lines[:cut]], **ARX, record="run", time="t", state=state))
        *_, last = rlslab.stream(["\n".join(lines[cut:])], state=state)
    assert_allclose(list(last.theta.values()), least_squares(parts))


def test_a_stream_warns_of_interleaved_records_and_of_a_lost_label():
    lines = ["run,u,y", "a,1,1", "a,2,3", ",2,2", "b,1,2", "a,1,4", "b,0,1"]
    with pytest.warns(UserWarning) as caught:
        list(rlslab.stream(lines, **ARX, record="run"))
    lost, short = (str(warning.message) for warning in caught)
    assert "line 4: column 'run' has no label" in lost
    assert "line 6: record 'b' ends before it has filled the lags" in short


def test_a_report_on_a_mixed_list_finds_its_data_after_a_move(tmp_path):
    parts = records(4)
    paths = saved(parts[:2], tmp_path)
    data = rlslab.from_frame([parts[2], *paths], **ARX, validation=[parts[3], parts[2]])
    rlslab.compare(["rls"], data, progress=False).report(tmp_path / "report")
    moved, expected = tmp_path / "moved", data.load().samples.y
    moved.mkdir()
    for path in paths:
        path.parent.rename(moved / path.parent.name)
    (run,) = read_manifest(tmp_path / "report").runs
    spec, found = find_data(run, tmp_path / "report", moved)
    assert all(file.is_intact for file in found), json.dumps(run.data_files)
    assert_array_equal(File(**spec.data_settings).load().samples.y, expected)


def test_a_study_finds_each_file_of_a_list_beside_itself(tmp_path):
    paths = list(map(str, saved(records(2), tmp_path)))
    names = ["day0/log.csv", "day1/log.csv"]
    study = study_of(
        {"data.path": names, "grid": {"data.validation": [names]}}, tmp_path / "s.yaml"
    )
    assert (study.base.settings["data.path"], study.base.grid["data.validation"]) == (
        paths,
        [paths],
    )
