"""data.time: dates in their usual spellings, and warnings about their spacing."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import rlslab
from rlslab.errors import InputError

STAMPS = pd.date_range("2024-01-12 06:00", periods=5, freq="12h")


def table(times, header="t"):
    return f"{header};y\n" + "".join(f"{time};{i}.5\n" for i, time in enumerate(times))


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%d %H:%M:%S",
        "%Y-%m-%dT%H:%M:%S.%fZ",
        "%Y-%m-%d %H:%M:%S,000",
        "%Y-%m-%d %H:%M:%S UTC",
        "%Y-%m-%d %H:%M:%S CET",
        "%Y%m%dT%H%M%S",
        "%Y/%m/%d %H:%M",
        "%d/%m/%Y %H:%M",
        "%d/%m/%Y %H.%M.%S",
        "%d.%m.%y %H:%M",
        "%d.%m.%Y, %H:%M:%S",
        "%d-%m-%Y %H:%M",
        "%m/%d/%Y %I:%M:%S %p",
        "%m/%d/%y %I:%M %p",
        "%d %b %Y %H:%M",
        "%d-%b-%Y %H:%M:%S",
        "%d-%b-%y %H:%M",
        "%B %d, %Y %I:%M %p",
        "%a, %d %b %Y %H:%M:%S GMT",
        "%a %b %d %H:%M:%S %Y",
        "%Y年%m月%d日 %H:%M",
    ],
)
def test_spellings(load, spelling):
    recording = load(table(STAMPS.strftime(spelling)), y="y", time="t")
    assert_array_equal(recording.times, STAMPS.to_numpy())
    assert (recording.sample_time, recording.time_name, recording.warnings) == (43200, "t", ())


def test_date_and_time_in_two_columns(load):
    content = table(STAMPS.strftime("%d/%m/%Y;%H.%M.%S"), "Date;Time")
    recording = load(content, y="y", time=["date", "time"], na=2)
    assert_array_equal(recording.times, STAMPS[2:].to_numpy())
    assert recording.time_name == "date time"


def test_a_stamp_between_spaces_is_one_column(load):
    recording = load(table(STAMPS).replace(";", " "), y="y", time="t")
    assert_array_equal(recording.times, STAMPS.to_numpy())
    assert recording.samples.y[0] == 0.5


def test_offsets_become_utc(load):
    stamps = ["2024-03-31 01:00+01:00", "2024-03-31 03:00+02:00", "2024-03-31 04:00+0200"]
    recording = load(table(stamps), y="y", time="t")
    assert_array_equal(recording.times, pd.date_range("2024-03-31", periods=3, freq="h"))


@pytest.mark.parametrize(
    ("stamps", "seconds"),
    [
        (["23:59:59.5", "00:00:00", "00:00:00.5"], [86399.5, 86400, 86400.5]),
        (["11:00 AM", "12:00 PM", "1:00 PM"], [39600, 43200, 46800]),
        (["01:59.5", "02:00.0"], [119.5, 120]),
        (["20000000", "20000100"], [20000000, 20000100]),
        (["0,5", "1", "NA", "2"], [0.5, 1, np.nan, 2]),
    ],
)
def test_clocks_and_numbers(load, stamps, seconds):
    recording = load(table(stamps), y="y", time="t")
    assert_array_equal(recording.times, seconds)
    assert recording.warnings == ()


@pytest.mark.parametrize(
    ("stamps", "first"),
    [
        (["2023-01", "2023-02", "2023-03", "2023-04"], "2023-01-01"),
        (["Apr 2023", "May 2023", "Jun 2023"], "2023-04-01"),
        (["1959Q1", "1959Q2", "1959Q3"], "1959-01-01"),
        (["30 May 2023", "31 May 2023", "1 June 2023"], "2023-05-30"),
        (["20240130", "20240131", "20240201"], "2024-01-30"),
        (["01.02.24", "02.02.24"], "2024-02-01"),
    ],
)
def test_calendars(load, stamps, first):
    recording = load(table(stamps), y="y", time="t")
    assert recording.times[0] == np.datetime64(first)
    assert recording.warnings == ()


@pytest.mark.parametrize(
    ("stamps", "months"),
    [
        (["2020 Q3", "2020 Q4", "2021 Q1"], 3),
        (["2020-q3", "2020-q4", "2021-q1"], 3),
        (["Q3 2020", "Q4 2020", "Q1 2021"], 3),
        (["2020M07", "2020M08", "2020M09"], 1),
        (["2020m7", "2020 M10", "2021-M01"], 3),
    ],
)
def test_quarters_and_months(load, stamps, months):
    recording = load(table(stamps), y="y", time="t")
    assert_array_equal(recording.times, pd.date_range("2020-07", periods=3, freq=f"{months}MS"))
    assert recording.warnings == ()


def test_short_years_are_read_where_they_cannot_be_days(load):
    recording = load(table(["Nov-20", "Dec-20", "Jan-21"]), y="y", time="t")
    assert_array_equal(recording.times, pd.date_range("2020-11", periods=3, freq="MS"))
    (told,) = recording.warnings
    assert "'Nov-20' was read as the month 2020-11" in told
    yearly = load(table(["Jan-98", "Jan-99", "Jan-00"]), y="y", time="t")
    assert_array_equal(yearly.times, pd.date_range("1998", periods=3, freq="YS"))
    with pytest.raises(InputError, match=r"'Jan-20' is ambiguous.*a year or a day"):
        load(table(["Jan-20", "Jan-21", "Jan-22"]), y="y", time="t")


@pytest.mark.parametrize("first", ["week one", "2020 Q5", "2020M13", "FY20"])
def test_an_unknown_first_stamp_gets_examples(load, first):
    with pytest.raises(InputError, match=r"line 2.*first time stamp.*2024 Q1") as refusal:
        load(table([first] * 3), y="y", time="t")
    assert "dayfirst" not in str(refusal.value)


def test_day_or_month_first_is_asked(load):
    content = table(["01/01/2024", "01/02/2024", "01/03/2024"])
    with pytest.raises(InputError, match=r"line 3, column 't': '01/02/2024'.*data\.dayfirst"):
        load(content, y="y", time="t")
    for dayfirst, second in ((True, "2024-02-01"), (False, "2024-01-02")):
        assert load(content, y="y", time="t", dayfirst=dayfirst).times[1] == np.datetime64(second)


@pytest.mark.parametrize(
    "stamps",
    [
        ["2024-01-01", "2024-13-01", "2024-01-03"],
        ["13/01/2024", "01/14/2024", "15/01/2024"],
        ["2024-01-01", "today", "2024-01-03"],
        ["2024-01-01", "May 5", "2024-01-03"],
        ["2024-01-01 10:00Z", "2024-01-01 11:00", "2024-01-01 12:00Z"],
        ["10:00", "noon", "12:00"],
        ["1", "two", "3"],
    ],
)
def test_a_bad_stamp_is_named(load, stamps):
    with pytest.raises(InputError, match="line 3, column 't'"):
        load(table(stamps), y="y", time="t")


@pytest.mark.parametrize(
    ("times", "words"),
    [
        ([0, 1, 2, 5, 6], "line 5: the time stamps in 't' are uneven"),
        ([0, 1, 1, 2, 3], "line 4: the time stamps in 't' are uneven"),
        ([0, 1, 2, 0, 1], "line 5: the time stamps in 't' go backward"),
    ],
)
def test_spacing_warnings(load, times, words):
    recording = load(table(times), y="y", time="t")
    assert len(recording.warnings) == 1
    assert words in recording.warnings[0]
    assert recording.sample_time == 1


def test_sample_time_can_be_given(load):
    assert load(table([0, 1, 2]), y="y", sample_time=0.02).sample_time == 0.02
    assert load(table([0, 1, 2]), y="y", time="t", sample_time=0.02).sample_time == 0.02


@pytest.mark.parametrize("rows", [20, 3000])
@pytest.mark.parametrize("step", [0.02, 0.001, 1 / 3, 1 / 256, 0.123456, 86400])
@pytest.mark.parametrize("start", [0, 1.7e9])
def test_56_the_sample_time_has_no_digits_that_are_only_rounding(start, step, rows):
    stamps = start + step * np.arange(rows)
    for times in (stamps, pd.to_datetime(stamps, unit="s"), np.delete(stamps, 7)):
        data = rlslab.from_frame({"t": times, "y": np.arange(len(times))}, y="y", time="t")
        assert data.load().sample_time == step


def test_the_sample_time_of_summed_and_single_precision_stamps():
    summed = np.cumsum([1.7e9, *[0.02] * 999])
    for times in (summed, (0.02 * np.arange(1000)).astype(np.float32)):
        data = rlslab.from_frame({"t": times, "y": np.arange(1000)}, y="y", time="t")
        assert data.load().sample_time == 0.02
