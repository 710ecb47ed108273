"""Rows that look like comments, units or a header, and the reverse, in files and in streams."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from rlslab.cli.commands.stream import configure
from rlslab.errors import InputError

GAP = "y,x\n1,0\n3,1\n#ERR,2\n5,3\n4,4\n7,6\n2,1\n"
ROWS = "0,1\n1,3\n2,2\n3,5\n"
YEARS = "name,2019,2020\na,0,1\nb,1,3\nc,2,2\nd,3,5\n"


@pytest.fixture
def stream(capsys):
    """stream(text, **data settings) -> the rows of output, and the messages."""

    def stream(text, *args, **settings):
        keys = [f"data.{key}={json.dumps(value)}" for key, value in settings.items()]
        running, output = configure([*keys, *args, "format=json"])
        batches = running.estimates([*text.encode().splitlines(True), b""])
        lines = "".join(map(output.lines, batches)).splitlines()
        return list(map(json.loads, lines)), capsys.readouterr().err

    return stream


@pytest.fixture(params=["file", "stream"])
def fit(request, load, stream):
    """fit(text, **settings) -> the least-squares parameters, and the warnings as one text."""

    def fit(text, **settings):
        if request.param == "stream":
            rows, told = stream(text, **settings)
            warnings = [line for line in told.splitlines() if line.startswith("Warning")]
            return list(rows[-1]["theta"].values()), "\n".join(warnings)
        recording = load(text, **settings)
        x, y = recording.samples.x, recording.samples.y
        good = np.isfinite(x).all(axis=1) & np.isfinite(y)
        return np.linalg.lstsq(x[good], y[good])[0], "\n".join(recording.warnings)

    return fit


@pytest.mark.parametrize("sep", ",;\t ")
@pytest.mark.parametrize("marker", ["#ERR", "#N/A", "%bad", "//"])
def test_a_missing_first_cell_is_no_comment(fit, marker, sep):
    text = GAP.replace("#ERR", marker).replace(",", sep)
    theta, told = fit(text, y="y", na=1, missing=[marker] if marker != "#N/A" else [])
    assert_allclose(theta, [0.16, 4.68])
    assert not told


@pytest.mark.parametrize("error", ["#DIV/0!", "#REF!", "#SPILL!", "#WERT!", "#¿NOMBRE?", "#####"])
@pytest.mark.parametrize(
    ("text", "line"),
    [(GAP, 4), ("y,x\n#ERR,#ERR\n" + ROWS, 2), ("y,x\n#ERR,7\n" + ROWS, 2)],
)
def test_a_spreadsheet_error_is_reported(load, stream, error, text, line):
    text = text.replace("#ERR", error)
    with pytest.raises(InputError, match=f"line {line}, column 'y'.*is not a number"):
        load(text, y="y")
    rows, told = stream(text, y="y")
    assert f"line {line}: '{error}' in column 'y' is not a number" in told
    assert len(rows) == text.count("\n") - 1


@pytest.mark.parametrize(
    ("text", "y", "line"),
    [
        ("id,x,y\n#1,0,1\n#2,1,3\n3,2,2\n4,3,5\n5,4,4\n", "y", 2),
        ("id,x,y\n#1,0,1\n#2,1,3\n3,2,2\n4,3,5\n5,4,4\n", "c3", 2),
        ("#1,0,1\n#2,1,3\n3,2,2\n4,3,5\n5,4,4\n", "c3", 1),
        (GAP, "y", 4),
        ("x y\n0 1\n# 1 3\n2 2\n3 5\n", "y", 3),
        ("n,y\na,1\n// b,3\nc,2\nd,5\n", "y", 3),
        ("y\n1\n#ERR\n2\n5\n", "y", 3),
    ],
)
def test_a_comment_that_looks_like_a_row_is_told(fit, text, y, line):
    first, *_ = fit(text, y=y)[1].splitlines()
    assert f"line {line}: " in first
    assert "skipped as a comment" in first


@pytest.mark.parametrize("comment", ["# a, b", "#name,value", "#####", "# run 2", "#N/A is a gap"])
def test_other_comments_pass_quietly(fit, comment):
    theta, told = fit("x,y\n" + ROWS.replace("2,2", f"{comment}\n2,2"), y="y", x="x")
    assert_allclose(theta, [1.1, 1.1])
    assert not told


@pytest.mark.parametrize("text", [YEARS, "Sales\n\n" + YEARS, "2019,2020\n" + ROWS])
def test_years_as_names(fit, text):
    theta, told = fit(text, y=2020, x=2019)
    assert_allclose(theta, [1.1, 1.1])
    assert not told


def test_years_as_names_on_resuming(stream, tmp_path):
    state = f"state={tmp_path / 'state'}"
    for part in ("2019,2020\n0,1\n", "1,3\n", "2019,2020\n2,2\n", "2020,2019\n5,3\n"):
        rows, _ = stream(part, state, y=2020, x=2019)
    assert rows[-1]["theta"] == pytest.approx({"const": 1.1, "2019": 1.1})


@pytest.mark.parametrize("text", [ROWS, "1,7\n1.5,2.5\n2.5,3.5\n"])
def test_a_name_that_may_mean_a_position_is_told(fit, text):
    assert "read as the header" in fit(text, y=1)[1]
    assert not fit(text, y=1, header=True)[1]


def test_a_row_of_data_does_not_displace_the_header(fit):
    with pytest.raises(InputError, match="no column '1'"):
        fit("x,y\n" + ROWS, y=1)


def test_a_sample_may_equal_a_header_of_numbers(fit):
    assert_allclose(fit("0,1\n" + ROWS, y=1, x=0, header=True)[0], [1.1, 1.1])


@pytest.mark.parametrize("bad", ["ERR,ERR\n" * 3, "ERR,ERR\n", "off,off\nwait,wait\n"])
@pytest.mark.parametrize("y", ["y", "c2"])
def test_bad_rows_taken_for_units_are_told(fit, bad, y):
    assert "data.missing" in fit("x,y\n" + bad + ROWS, y=y)[1]


def test_units_recur_only_below_the_header(load, stream):
    top = "x,y\ns,V\n0,1\n1,3\n"
    assert_array_equal(load(top + top, y="y").samples.y, [1, 3, 1, 3])
    assert "4 rows read: 4 used" in stream(top + top, y="y")[1]
    with pytest.raises(InputError, match="line 5, column 'y'"):
        load(top + "s,V\n2,2\n", y="y")
    assert "4 rows read: 3 used, 1 bad" in stream(top + "s,V\n2,2\n", y="y")[1]


def test_one_row_is_singular(stream, tmp_path):
    state = f"state={tmp_path / 'state'}"
    told = stream("x,y\n0,1\n", state, y="y")[1]
    assert "1 row read" in told
    assert "holds 1 row." in told
    told = stream("1,3\n2\n", state, y="y")[1]
    assert "which holds 1 row." in told
    assert "has 1 field, not 2" in told
