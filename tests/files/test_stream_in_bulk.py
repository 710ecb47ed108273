"""Rows that wait are read and written together. The text must be that of one row at a time."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rlslab.data.file import File
from rlslab.errors import DivergenceError, InputError
from rlslab.models.clock import Clock
from rlslab.result import RunSpec
from rlslab.streaming import output, rows
from rlslab.streaming.bulk import joined_rows
from rlslab.streaming.stream import Stream

NUMBERS = ["1", "-2.5", "+3.", "4,25", "1e-3", "1.234", "0.1234567890123456789", "-999", "-9,9"]
ODD = [
    *("", " ", " 7 ", "NaN", "na", "inf", "1e999", ".5", "1 000", "1d2", "2j", "٣", "\x0b1", "x"),
    *('"5"', '"a,b"', '"', "# 1", "%", "//", "Total", " max:", '"sum"', "é", "2024-01-31 18:00"),
]
CELLS = st.sampled_from(NUMBERS * 8 + ODD)


def parsed(lines, settings, bulk_from):
    told, found = [], []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(rows, "_BULK_LINES", bulk_from)
        messages = output.Messages(told.append, told.append)
        data = File(**settings)
        parser = rows.RowParser(data, None, messages, Clock(tuple(data.time), record=data.record))
        try:
            # Twice, since the first lines may only show the decimal marks.
            for _ in range(2):
                found.extend(parser.feed(lines))
        except InputError as error:
            told.append(str(error))
    messages.release()
    whole = rows.InputRows.joined(found)
    return {**vars(whole), "values": repr(whole.values.tolist())}, told, parser.form


@settings(max_examples=300)
@given(
    st.lists(st.lists(CELLS, min_size=4, max_size=4) | st.lists(CELLS, max_size=5), max_size=12),
    st.sampled_from(",;\t| "),
    st.sampled_from(
        [{}, {"decimal": "comma"}, {"thousands": "comma"}, {"missing": [-999, "-9,9"]}]
    ),
    st.sampled_from(
        [{"x": "a"}, {"x": "c", "time": "a"}, {"x": "d", "time": ["a", "c"]}, {"record": "a"}, {}]
    ),
)
def test_lines_are_read_alike_in_bulk(table, sep, notation, columns):
    lines = [sep.join(cells) for cells in ["abcd", "1234", *table]]
    chosen = {"y": "b", "sep": sep, **notation, **columns}
    assert parsed(lines, chosen, 1) == parsed(lines, chosen, 1000)


@pytest.mark.parametrize("sep", ",;\t| ")
def test_plain_lines_do_go_in_bulk(sep):
    messages = output.Messages(print, print)
    parser = rows.RowParser(File(y="y", x="x", time="t"), None, messages, Clock(("t",)))
    lines = [sep.join(cells) for cells in ["txy", *[("7", "0.5", "-1.5e-3")] * 1000]]
    assert [len(part) for part in parser.feed(lines)] == [1, 999]


def test_numbers_are_spelled_as_repr_spells_them():
    rng = np.random.default_rng(0)
    powers = np.array([float(f"1e{n}") for n in range(-20, 25)])
    values = np.concatenate(
        [
            np.nan_to_num(np.frombuffer(rng.bytes(8 * 5000))),
            np.outer(powers, [*rng.uniform(1, 10, 200), 1, 2, 2.5]).ravel(),
            *(np.nextafter(powers, towards) for towards in (0, np.inf)),
            [0, np.inf, np.nan, 5e-324],
        ]
    )
    values = np.concatenate([values, -values])
    assert joined_rows([values, " "], repr).split() == list(map(repr, values.tolist()))


@pytest.mark.parametrize("form", [output.CsvFormat, output.JsonFormat])
@pytest.mark.parametrize("time_name", [None, "t"])
@pytest.mark.parametrize("scale", [1, 1j])
def test_lines_are_written_alike_in_bulk(form, time_name, scale, monkeypatch):
    column = np.array([1, -2.5e-5, np.nan, np.inf, 1 / 3])
    table, times = np.column_stack([column, column[::-1]]), ["1.5", "", 'a,"é"', "=1", "18:00"]
    theta = table.astype(type(scale * 1.0))
    found = output.Estimates(["a", "b"], np.arange(5), times, theta, table, [column] * 4)
    singly = form(time_name, True).lines(found)
    monkeypatch.setattr(output, "_BULK_ROWS", 1)
    assert form(time_name, True).lines(found) == singly


def untidy_log():
    rng = np.random.default_rng(1)
    u = rng.standard_normal(700)
    y = 2 * u + 0.1 * rng.standard_normal(700)
    y[[250, 251, 400]], u[330] = -999, 80
    lines = [f"{t + (t > 500)},{a:.5f},{b:.5f}" for t, (a, b) in enumerate(zip(u, y, strict=True))]
    lines[100], lines[300], lines[600] = "100,oops,1", "# 300,1,2", "600,inf,1"
    lines[620], lines[650] = "621,1e200,1e200", "651,late,-9999"
    return [f"{line}\n".encode() for line in ["t,u,y", *lines]]


@pytest.mark.parametrize(
    ("form", "estimator"),
    [(output.CsvFormat, {"p0": 1}), (output.JsonFormat, {"p0": 1, "form": "textbook"})],
)
def test_output_and_messages_do_not_depend_on_how_the_rows_arrive(form, estimator):
    def streamed(blocks):
        told, text = [], ""
        spec = RunSpec("rls", "file", estimator, {"y": "y", "x": "u", "time": "t"}, interval=0.9)
        stream = Stream(spec, output.Messages(told.append, told.append))
        writer = form(stream.time_name, True)
        try:
            for estimates in stream.estimates([*blocks, b""]):
                text += writer.lines(estimates)
        except DivergenceError as error:
            told.append(str(error))
        return text, told

    lines = untidy_log()
    text, told = streamed([b"".join(lines)])
    assert (text, told) == streamed(lines)
    assert "-999 in 1 row so far" in told[2]
    assert len(told) >= 8
