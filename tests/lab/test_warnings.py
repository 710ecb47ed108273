"""Every warning reaches its user once, is true, and agrees with the ranking beside it."""

import html
import warnings

import numpy as np
import pandas as pd
import pytest
from lab.plants import plant

import rlslab
from rlslab import ResultWarning, RunSpec, compare, from_frame, identify
from rlslab.cli.main import main
from rlslab.data.frame import table_source
from rlslab.report.content import Content
from rlslab.report.remarks import notes_among
from rlslab.result import Note
from rlslab.tracking.codec import read_record, write_record

pytestmark = pytest.mark.filterwarnings("ignore::rlslab.ResultWarning")


def warned(function, *arguments, **keywords):
    """What it returns, and the messages of its warnings, which must point to this file."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        returned = function(*arguments, **keywords)
    assert {(one.category, one.filename) for one in caught} <= {(ResultWarning, __file__)}
    return returned, [str(one.message) for one in caught]


def assert_shown(found, messages):
    for message in messages:
        assert repr(found).count(message) == found._repr_html_().count(html.escape(message)) == 1


def page_notes(found):
    return [one.message for remark in Content(found.sweep).remarks for one in remark.wordings]


@pytest.fixture
def stacked():
    """Three series in one frame, with a logger's code in two columns."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"t": np.tile(np.arange(100), 3), "s": rng.normal(size=300)})
    frame["y"] = 2 * frame.s + rng.normal(size=300)
    frame.loc[50, "s"], frame.loc[70, "y"] = -9999, 9999
    return frame


FAULTS = ["'s' has -9999", "'y' has 9999", "go backward"]


def test_one_run_warns_and_prints_every_warning_whole(stacked):
    result, messages = warned(rlslab.run, RunSpec("rls", from_frame(stacked, "y", x="s", time="t")))
    assert messages == [note.message for note in result.notes if note.is_warning]
    assert [sum(fault in one for one in messages) for fault in FAULTS] == [1, 1, 1]
    assert_shown(result, messages)


def test_a_comparison_warns_once_for_all_its_runs(stacked):
    data = from_frame(stacked, "y", x="s", na=1, time="t")
    found, messages = warned(compare, "rls", data, {"lambda": [0.98, 0.99, 1]})
    for texts in (messages, page_notes(found)):
        assert [sum(fault in one for one in texts) for fault in FAULTS] == [1, 1, 1]
    assert_shown(found, messages)


def test_a_study_warns_of_any_run_in_python_and_on_the_terminal(tmp_path, capsys):
    study = tmp_path / "short.yaml"
    study.write_text(
        "title: Short memory\ndata: static\nsteps: 200\ntrials: 2\n"
        "grid:\n  lambda: [0.5, 1]\n  data.noise: [0.1, 1]\n"
    )
    found, messages = warned(rlslab.run_study, study)
    (message,) = (one for one in messages if "remembers too few rows" in one)
    assert "lambda=0.5" in message and "lambda=1" not in message
    assert_shown(found, messages)
    assert main([f"experiment={study}", "tracking=none", f"output_dir={tmp_path}"]) == 0
    assert capsys.readouterr().out.count(f"Warning: {message}") == 1


def test_identify_gives_the_warning_of_an_ordinary_run():
    a, apart, noise = np.random.default_rng(0).normal(size=(3, 400))
    frame = {"a": a, "b": a + 1e-5 * apart, "y": 2 * a + 0.1 * noise}
    model, messages = warned(identify, frame, "y", x=["a", "b"])
    _, ordinary = warned(rlslab.run, RunSpec("rls", from_frame(frame, "y", x=["a", "b"])))
    assert messages == ordinary
    assert "a and b cannot be told apart" in messages[0] and messages[0] in repr(model)


DAYS = pd.date_range("2024-01-01", periods=20)


@pytest.mark.parametrize(
    "days",
    [DAYS, DAYS.tz_localize("CET"), DAYS.to_period(), DAYS - DAYS[0], DAYS.astype(str), DAYS.date],
    ids=["naive", "zoned", "periods", "durations", "text", "dates"],
)
@pytest.mark.parametrize("levels", [["day"], ["shop", "day"]])
def test_groups_whose_dates_run_backward(days, levels):
    def run(order):
        parts = [{"shop": "<a>", "day": days[order]}, {"shop": "b", "day": days}]
        frame = pd.concat(map(pd.DataFrame, parts)).sort_index().assign(s=np.arange(40.0))
        frame = frame.set_index(levels, drop=False)
        return warned(rlslab.RLS().run_groups, frame[["s"]], 2 * frame.s, frame.shop)

    assert run(slice(None))[1] == []
    trace, messages = run(slice(None, None, -1))
    assert len(messages) == 1 and "1 of 2 groups: '<a>'." in messages[0]
    assert_shown(trace, messages)


def test_stacked_groups_may_each_start_afresh():
    frame = pd.DataFrame({"s": np.arange(40.0)}, DAYS.append(DAYS))
    assert warned(rlslab.RLS().run_groups, frame, frame.s, [0] * 20 + [1] * 20)[1] == []


def test_the_sweep_over_drifting_has_no_advice_against_its_winner():
    found = compare("rls", "drifting", {"lambda": [0.9, 0.99, 1]}, trials=5)
    assert found.best.spec.value_of("lambda") == 0.99
    (shown,) = page_notes(found)
    assert shown.endswith("only their average.")
    (own,) = (note for result in found.results for note in result.notes)
    assert own.changes == [{"lambda": 0.99}]


def test_windup_is_shown_without_advice_to_leave_the_winning_lambda(shared_data):
    path = shared_data / "air_quality.csv"
    data = table_source(path, y="CO(GT)", x=["PT08.S1(CO)", "T"], missing=-200)
    found = compare("rls", data, {"lambda": [0.9, 1]})
    assert found.best.spec.value_of("lambda") == 0.9
    for shown in (repr(found), " ".join(page_notes(found))):
        assert "Covariance windup" in shown and "nearer to 1" not in shown
        assert "seem to change" in shown and "lambda=0.95" not in shown


@pytest.mark.parametrize(
    ("place", "changes", "stands"),
    [
        (0, [], True),
        (1, [], False),
        (0, [{"data.nk": 3}], True),
        (0, [{"data.nk": 1}], False),
        (0, [{"data.nk": 1, "data.na": 5}], True),
        (0, [{"data.nk": None}], False),
        (0, [{"lambda": None}], True),
        (1, [{"data.nk": 3}], False),
        (1, [{"estimator": "els"}], True),
    ],
)
def test_which_advice_a_ranking_overrules(place, changes, stands):
    data = from_frame(plant(), "y", u="u", na=2)
    entries = compare("rls", data, {"data.nk": [1, 2]}).rankings[0].entries
    assert [entry.settings["data.nk"] for entry in entries] == [2, 1]
    notes = [Note("code", found).advising("Do this.", *changes) for found in ("Found.", "")]
    entries[place].record.result.notes = notes
    shown = [note.message for note in list(notes_among(entries))[place][1]]
    assert shown == (["Found. Do this.", "Do this."] if stands else ["Found."])


def test_advice_keeps_its_type_in_the_store(tmp_path):
    (record,) = compare("rls", from_frame(plant(), "y", u="u", na=2)).records
    write_record(record, tmp_path / "run")
    assert any(note.changes for note in record.result.notes)
    assert read_record(tmp_path / "run").result.notes == record.result.notes


def test_the_tanks_rise_is_no_spike(shared_data):
    _, messages = warned(identify, shared_data / "tanks.csv", "yEst", "uEst", na=0)
    (message,) = (one for one in messages if "Nothing fits well" in one)
    assert "Spikes" not in message


@pytest.mark.parametrize(("rows", "is_spike"), [(1, True), (3, True), (12, False)])
def test_a_spike_is_brief(rows, is_spike):
    s, noise = np.random.default_rng(0).normal(size=(2, 1000))
    y = s + 2 * noise
    y[400 : 400 + rows] += 300
    y[900 : 900 + rows] += 300  # Among the held-out rows.
    _, messages = warned(identify, {"s": s, "y": y}, "y", x="s", na=0, lam=1, rows=[101, 1000])
    (message,) = (one for one in messages if "Nothing fits well" in one)
    assert (f"Spikes in {rows} fitted row" in message) == is_spike


def test_instruments_whose_simulation_diverges_give_a_warning_and_no_crash(shared_data):
    data = table_source(shared_data / "plants" / "buck.csv", y="y", u="u1", na=2, holdout=0.3)
    result, messages = warned(rlslab.run, RunSpec("ivrls", data, {"lam": 0.99}))
    assert result.facts["arx"]["static_gain_stderr"] == [None]
    assert any("unstable" in message for message in messages)


def test_a_search_keeps_no_advice_to_leave_its_best_value(shared_data):
    data = table_source(shared_data / "air_quality.csv", y="CO(GT)", x="T", missing=-200)
    found = compare("rls", data, {"lambda": "best"})
    assert "Covariance windup" in repr(found) and "nearer to 1" not in repr(found)
