"""The stream in this process: its numbers, its input and its state file."""

import csv
import gc
import io
import itertools
import json
import re
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import rlslab
from rlslab import registry
from rlslab.cli.commands.stream import configure
from rlslab.cli.main import main
from rlslab.data.file import File
from rlslab.errors import DivergenceError, InputError
from rlslab.streaming.lines import LineDecoder
from rlslab.streaming.pipes import Pipes

ARX = ["data.y=y", "data.u=u", "data.na=1", "data.nk=2"]
LINE = ["data.y=y", "data.x=x"]
D = "0,1\n1,3\n2,2\n3,5\n4,4\n"
BUILT_IN = [
    n
    for n, p in registry.plugins("estimator").items()
    if p.is_built_in() and not p.needs_delay_line
]


def plant(rows=60):
    rng = np.random.default_rng(0)
    u, y = rng.normal(size=rows), 0.1 * rng.normal(size=rows)
    for t in range(2, rows):
        y[t] += 0.5 * y[t - 1] + 2 * u[t - 2]
    y[20] = np.nan
    return ["u,y\n"] + [f"{a},{b}\n" for a, b in zip(u, y, strict=True)]


class Blocks:
    """Stands in for the pipes, and notes how much was written by the time of each read."""

    stop, is_closed = None, False
    blocks = Pipes.blocks

    def __init__(self, blocks):
        self.waiting, self.text, self.lines_before_read = iter(blocks), "", []

    def read(self):
        self.lines_before_read.append(self.text.count("\n"))
        block = next(self.waiting, b"")
        return block.encode() if isinstance(block, str) else block

    def write(self, text):
        self.text += text


def pump(args, pipes):
    running, output = configure(args)
    for estimates in running.estimates(pipes.blocks()):
        pipes.write(output.lines(estimates))


def stream(blocks, *args):
    pipes = Blocks([blocks] if isinstance(blocks, str | bytes) else blocks)
    pump(list(args), pipes)
    return list(csv.DictReader(io.StringIO(pipes.text)))


def column(rows, name):
    return np.array([float(row[name] or "nan") for row in rows])


@pytest.mark.parametrize("name", BUILT_IN)
def test_every_estimator_matches_the_file_and_resumes(name, tmp_path):
    lines, args = plant(), [f"estimator={name}", *ARX]
    whole = stream(lines, *args)
    (tmp_path / "a.csv").write_text("".join(lines))
    recording = File(path=tmp_path / "a.csv", y="y", u="u", na=1, nk=2).load()
    exact = {"p0": np.inf} if "p0" in registry.find("estimator", name).declared() else {}
    samples = recording.samples
    estimator = rlslab.make_estimator(name, **exact)
    estimator = estimator.prepared_for(samples.rows().shape, frozenset(), recording.arx)
    trace = estimator.run(samples.x, samples.y, stderr=True)
    assert_array_equal(column(whole, "a1"), [np.nan, np.nan, *trace.theta[:, 0]])
    assert_array_equal(column(whole, "innovation")[2:], trace.innovation)
    assert_allclose(column(whole, "stderr_b1")[9:], trace.stderr[7:, 1], rtol=1e-9)

    args.append(f"state={tmp_path / 'state'}")
    parts = [lines[:2], lines[2:22], lines[:1] + lines[22:40], lines[40:]]
    assert [row for part in parts for row in stream(part, *args)] == whole
    saved = rlslab.load(tmp_path / "state")
    assert (saved.steps, saved.attachments["stream"]["rows"]) == (58, 60)
    assert_array_equal(saved.theta, estimator.theta)


@pytest.mark.parametrize(
    ("lines", "args"),
    [
        (["x,y\n", *D.splitlines(True)], LINE),
        (["Rig 7\n", "x;y\n", "s;V\n", *D.replace(",", ";").splitlines(True)], LINE),
        (D.replace(",", " ").splitlines(True), ["data.y=c2", "data.x=c1"]),
        (["y\r", "NA\r", "1\r", "2\r", "3\r", "4\r"], ["data.y=y"]),
    ],
)
def test_each_row_is_answered_before_the_next_is_read(lines, args):
    pipes = Blocks(lines)
    pump([*args, "format=json"], pipes)
    assert pipes.lines_before_read[-6:] == [0, 1, 2, 3, 4, 5]


@pytest.mark.parametrize(
    "content",
    [
        "x,y\n" + D.strip(),
        ("x,y\n" + D).encode("utf-16"),
        ("Essai n° 7\nx,y\n°C,V\n" + D).encode("cp1252"),
        "\ufeffsep=;\r\nX ; Y\r\n" + D.replace(",", ",0;").replace("\n", "\r\n"),
        "Rate,100\nGain,2\n\n# note\nx,y\n" + D.replace("2,2", "\n# pause\nx,y\n2,2"),
        "x,y,note\n-,m/s2,\n" + D.replace("\n", ",\n"),
        "Model: y = B0 + B1 x\nB0 1.4 0.8\nB1 0.8 0.3\nSum 2 3\n\nx y\n" + D.replace(",", " "),
        "Data:  x  y\n" + D.replace(",", "\t "),
        "id,x,y\n" + "".join(f'"a, {i}",{row}\n' for i, row in enumerate(D.split())),
    ],
)
def test_spellings_of_the_input(content):
    rows = stream(content, *LINE)
    assert [row["row"] for row in rows] == list("12345")
    last = [float(rows[-1][key]) for key in ("const", "x", "stderr_const", "stderr_x")]
    assert_allclose(last, [1.4, 0.8, 0.848528, 0.346410], atol=1e-6)


@pytest.mark.parametrize(
    "bad",
    ["2,oops", "oops", "2", "2,2,2", "2,inf", "2,\x00", "9" * (2 << 20)],
    ids=lambda bad: repr(bad[:8]),
)
def test_a_bad_row_is_reported_and_missing(bad, capsys):
    rows = stream("x,y\n" + D.replace("2,2", bad), *LINE, "lambda=0.9")
    assert (len(rows), rows[2]["innovation"]) == (5, "")
    assert_allclose([float(rows[-1]["const"]), float(rows[-1]["x"])], [1.752943, 0.751717], 1e-6)
    assert "line 4" in capsys.readouterr().err


def test_a_bad_first_row_after_resuming_keeps_its_place(tmp_path):
    args = [*LINE, f"state={tmp_path / 'state'}", "lambda=0.9"]
    stream("x,y\n0,1\n1,3\n", *args)
    rows = stream("oops,oops\n3,5\n4,4\n", *args)
    assert [row["row"] for row in rows] == list("345")
    assert float(rows[-1]["x"]) == pytest.approx(0.751717, abs=1e-6)


def test_resuming_under_another_header(tmp_path):
    args = [*LINE, f"state={tmp_path / 'state'}"]
    stream("x,y\n0,1\n1,3\n", *args)
    with pytest.raises(InputError, match="no column 'y'"):
        stream("speed,volts\n2,2\n", *args)
    assert float(stream("y;x\n2;2\n5;3\n4;4\n", *args)[-1]["x"]) == pytest.approx(0.8)


def test_weights_and_missing_markers(capsys):
    content = "x,y,w\n0,1,1\n1,3,1\n7,-200,1\n2,2,1\n9,9,-1\n3,5,1\n4,4,4\n"
    rows = stream(content, *LINE, "estimator=wrls", "data.weights=w", "data.missing=[-200]")
    assert_allclose([float(rows[-1]["const"]), float(rows[-1]["x"])], [1.528571, 0.671429], 1e-6)
    assert "line 6: the value in column 'w' is not positive" in capsys.readouterr().err


def test_json_is_strict_and_times_are_kept(capsys):
    pipes = Blocks(["t,x,y\n0.5,0,1\n1,1,NA\n0.75,2,2\n"])
    pump([*LINE, "data.time=t", "format=json"], pipes)
    rows = [json.loads(line, parse_constant=pytest.fail) for line in pipes.text.splitlines()]
    assert [(row["row"], row["time"]) for row in rows] == [(1, 0.5), (2, 1), (3, 0.75)]
    assert rows[1]["innovation"] is rows[0]["stderr"]["x"] is None
    assert rows[2]["theta"] == pytest.approx({"const": 1, "x": 0.5})
    assert "line 4: the time stamps in 't' go backward" in capsys.readouterr().err


def test_text_stays_text_in_a_spreadsheet():
    rows = stream("t,@x,y\n=1+1,1,2\n", "data.y=y", "data.x='@x'", "data.time=t")
    assert (rows[0]["t"], list(rows[0])[2]) == ("'=1+1", "'@x")


@pytest.mark.parametrize(
    ("content", "args", "message"),
    [
        ("", ["data.demean=true"], r"data\.demean"),
        ("", ["data.holdout=0.3"], r"data\.holdout"),
        ("", ["data.path=a.csv"], "standard input"),
        ("", ["data=arx"], "standard input"),
        ("", ["lambda=best"], "estimator=auto"),
        ("", ["format=xml"], "csv or json"),
        ("", ["save_every=0"], "save_every"),
        ("", ["estimator=ivrls"], "needs instruments"),
        ("", ["state=/no/such/folder/state"], "cannot be written"),
        ("", ["state=."], "not a file"),
        ([], [], "No row"),
        ("x,y\n", [], "No row"),
        ("x,y\n1,\n2,NA\n", [], "No row"),
        ("x,yy\n1,2\n", [], "Did you mean 'yy'"),
        ("x;y\n1;1,234\n", [], r"line 2, column 'y'.*data\.decimal"),
        (b"\x1f\x8b\x08\x00", [], "gzip -dc"),
    ],
)
def test_refusals(content, args, message):
    with pytest.raises(InputError, match=message):
        stream(content, *LINE, *args)


def test_a_wrong_column_is_refused_without_waiting():
    pipes = Blocks(["x,speed\n", *["1,2\n"] * 100])
    with pytest.raises(InputError, match="no column 'y'"):
        pump(LINE, pipes)
    assert len(pipes.lines_before_read) == 2


def test_a_state_that_does_not_fit_is_left_untouched(tmp_path):
    path = tmp_path / "state"
    stream(plant(), *ARX, f"state={path}")
    good = path.read_bytes()
    for change in ("lambda=0.9", "estimator=kalman", "data.nk=1", "data.u=[v]"):
        with pytest.raises(InputError, match=f"other settings.*not {re.escape(change)}"):
            stream(plant(), *ARX, f"state={path}", change)
        assert path.read_bytes() == good
    for damaged in (good[:-40], b"", b"u,y\n1,2\n"):
        path.write_bytes(damaged)
        with pytest.raises(InputError, match="damaged"):
            stream(plant(), *ARX, f"state={path}")
        assert path.read_bytes() == damaged
    path.write_bytes(good)
    saved = rlslab.load(path)
    saved.save(path, {"stream": {**saved.attachments["stream"], "version": 99}})
    with pytest.raises(InputError, match="newer rlslab"):
        stream(plant(), *ARX, f"state={path}")


def test_an_estimator_saved_from_python_goes_on(tmp_path):
    estimator = rlslab.make_estimator("rls", p0=np.inf)
    estimator.run([[1, 0], [1, 1], [1, 2]], [1, 3, 2])
    estimator.save(tmp_path / "state")
    with pytest.raises(InputError, match="has the parameters"):
        stream("y\n1\n", "data.y=y", f"state={tmp_path / 'state'}")
    rows = stream("x,y\n3,5\n4,4\n", *LINE, f"state={tmp_path / 'state'}")
    assert (rows[-1]["row"], float(rows[-1]["x"])) == ("5", pytest.approx(0.8))


def test_saves_come_at_the_interval(tmp_path):
    held = []

    class Watching(Blocks):
        def write(self, text):
            path = tmp_path / "state"
            held.append(rlslab.load(path).steps if path.exists() else 0)

    args = [*LINE, f"state={tmp_path / 'state'}", "save_every=10"]
    pump(args, Watching(["x,y\n" + D * 7]))
    assert held == [0, 10, 20, 30]


def test_divergence_keeps_the_rows_before_it(tmp_path):
    pipes = Blocks(["x,y\n" + D + "1e200,1e200\n5,5\n"])
    with pytest.raises(DivergenceError, match="line 7"):
        pump([*LINE, "p0=1e4", f"state={tmp_path / 'state'}"], pipes)
    assert pipes.text.count("\n") == 6
    assert_allclose(rlslab.load(tmp_path / "state").theta, [1.4, 0.8], atol=1e-3)


def test_windup_is_told_once(capsys):
    stream(["x,y\n" + D, *["1,2\n" * 200] * 10], *LINE, "lambda=0.9")
    assert capsys.readouterr().err.count("windup") == 1


def test_memory_does_not_grow():
    peaks, writes = [], itertools.count()

    class Forgetful(Blocks):
        def write(self, text):
            if next(writes) % 10 == 0:
                gc.collect()  # It also empties Python's own lists of spare tuples.
                peaks.append(tracemalloc.get_traced_memory()[0])

    stream("x,y\n" + D, *LINE)
    running, output = configure([*LINE, "data.time=x"])
    tracemalloc.start()
    try:
        pipes = Forgetful(["x,y\n", *[D * 40] * 250])
        for estimates in running.estimates(pipes.blocks()):
            pipes.write(output.lines(estimates))
    finally:
        tracemalloc.stop()
    # The search for logger codes fills and empties a window of rows, so whole cycles are compared.
    # One float kept for each row would add 240 kB.
    assert max(peaks[-10:]) - max(peaks[:10]) < 100_000


def test_help_lists_the_keys(capsys):
    assert main(["stream", "--help"]) == 0
    shown = capsys.readouterr().out
    assert all(key in shown for key in ("state", "save_every", "data.na", "format"))


@settings(max_examples=200, derandomize=True, deadline=None)
@given(
    lines=st.lists(st.text("ab,1é€", min_size=2), min_size=1, max_size=6),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    size=st.integers(1, 9),
)
def test_lines_do_not_depend_on_how_bytes_arrive(lines, end, encoding, size):
    content = "".join(line + end for line in lines).encode(encoding)
    blocks = [content[start : start + size] for start in range(0, len(content), size)]
    decoder = LineDecoder(None, [])
    assert [line for block in [*blocks, b""] for line in decoder.feed(block)] == lines


def test_a_weight_of_zero_leaves_a_row_out(capsys):
    text = "x,y,w\n0,1,1\n1,3,1\n2,2,0\n3,5,1\n4,4,1\n"
    last = stream(text, *LINE, "estimator=wrls", "data.weights=w")[-1]
    found = [float(last[key]) for key in ("const", "x", "stderr_const", "stderr_x")]
    assert_allclose(found, [1.65, 0.8, 0.873928, 0.342783], atol=1e-6)
    assert "4 used, 0 bad" in capsys.readouterr().err


def test_a_logger_code_is_named_once(capsys):
    lines = plant()
    lines[30] = lines[45] = "0.5,-9999\n"
    stream(lines, *ARX)
    assert capsys.readouterr().err.count("Column 'y' has -9999 in 1 row so far") == 1
    stream(lines, *ARX, "data.missing=-9999")
    assert "Column" not in capsys.readouterr().err


@pytest.fixture
def held_open(monkeypatch):
    """held_open(n) makes the next n replacements of a file fail, as they do on Windows."""
    replace, left = Path.replace, [0]

    def refusing(source, target):
        left[0] -= 1
        if left[0] >= 0:
            raise PermissionError(13, "Access is denied")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", refusing)
    monkeypatch.setattr("time.sleep", lambda seconds: None)
    return lambda count: left.__setitem__(0, count)


@pytest.mark.parametrize(("refusals", "warnings"), [(3, 0), (20, 1)])
def test_a_reader_of_the_state_does_not_end_the_stream(
    refusals, warnings, held_open, tmp_path, capsys
):
    held_open(refusals)
    rows = stream("".join(plant()), *ARX, f"state={tmp_path / 's'}", "save_every=10")
    assert len(rows) == rlslab.load(tmp_path / "s").attachments["stream"]["rows"] == 60
    assert capsys.readouterr().err.count("tries again") == warnings
    assert [path.name for path in tmp_path.iterdir()] == ["s"]


def test_only_the_last_save_fails_the_stream(held_open, tmp_path):
    held_open(10**6)
    pipes = Blocks(plant())
    with pytest.raises(InputError, match="holds it open"):
        pump([*ARX, f"state={tmp_path / 's'}", "save_every=10"], pipes)
    assert pipes.text.count("\n") == 61


def test_the_state_knows_its_parameters_names(tmp_path):
    stream(plant(), *ARX, f"state={tmp_path / 's'}")
    with pytest.raises(InputError, match=r"\['a1', 'b1', 'const'\]"):
        rlslab.load(tmp_path / "s").predict({"t": [0], "u": [1], "y": [2]})


def test_the_rest_of_a_row_broken_in_a_quoted_cell_is_not_read_as_a_row(capsys):
    lines = ["n,note,x,y,z", "1,a,0,1,7", '2,"two', 'lines",5,6,7', "3,b,1,3,7"]
    rows = stream("\n".join(lines), *LINE)
    assert_allclose([column(rows, name)[-1] for name in ("const", "x")], [1, 2])
    assert "2 bad" in capsys.readouterr().err


def test_short_rows_are_used_with_one_warning(capsys):
    stream("x,y,z\n0,1,7\n1,3\n2,5\n", *LINE)
    told = capsys.readouterr().err
    assert told.count("has 2 fields, not 3") == 1
    assert "3 used" in told
