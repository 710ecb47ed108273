"""The stream as a process, with real pipes and signals."""

import json
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rlslab

ARGS = ["data.y=y", "data.u=u", "data.na=1", "data.nk=2", "format=json", "state=rig.state"]
ROWS = [f"{u},{y}\n" for u, y in np.random.default_rng(0).normal(size=(30, 2))]


@pytest.fixture
def start(tmp_path):
    """start(*args) -> a running stream that has been given the header."""
    started = []

    def start(*args):
        command = [sys.executable, "-m", "rlslab", "stream", *ARGS, *args]
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        started.append(subprocess.Popen(command, cwd=tmp_path, text=True, bufsize=1, **pipes))
        started[-1].stdin.write("u,y\n")
        return started[-1]

    yield start
    for process in started:
        with process:
            process.kill()


def converse(process, rows):
    """Send each row only when the last one has been answered."""
    answers = []
    for row in rows:
        process.stdin.write(row)
        answers.append(json.loads(process.stdout.readline()))
    return answers


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def test_signals_and_kill_lose_nothing_that_was_saved(start, tmp_path):
    expected = converse(start("state=other.state"), ROWS)
    done = 0
    for number in (signal.SIGINT, signal.SIGTERM):
        process = start()
        assert converse(process, ROWS[done : done + 7]) == expected[done : done + 7]
        process.stdin.write("0.5,0.")
        process.stdin.flush()
        process.send_signal(number)
        assert process.wait(120) == 128 + number
        done += 7
        assert f"holds {done} rows" in process.stderr.read()

    process = start("save_every=5", "save_seconds=1e6")
    converse(process, ROWS[14:22])
    process.kill()
    process.wait(120)
    assert rlslab.load(tmp_path / "rig.state").steps == 19 - 2

    process = start()
    output, messages = process.communicate("".join(ROWS[19:]), 120)
    assert (process.returncode, "holds 19 rows" in messages) == (0, True)
    assert list(map(json.loads, output.splitlines())) == expected[19:]


def test_slow_rows_are_saved_and_a_closed_output_ends_the_stream(start, tmp_path):
    process = start("save_seconds=0.1")
    converse(process, ROWS[:3])
    wait_for((tmp_path / "rig.state").exists)
    process.stdout.close()
    process.stdin.write(ROWS[3])
    assert process.wait(120) == 0
    assert "Traceback" not in process.stderr.read()
    assert rlslab.load(tmp_path / "rig.state").steps == 2


def test_a_signal_ends_a_stream_whose_output_is_not_read(start, tmp_path):
    process = start("save_every=1e9")
    converse(process, ROWS[:3])
    # The answers to these rows are more than a pipe holds.
    process.stdin.write("1,2\n3,5\n2,1\n" * 2000)
    process.stdout.readline()
    process.terminate()
    assert process.wait(120) == 143
    assert rlslab.load(tmp_path / "rig.state").steps > 100


def test_a_measured_file_through_a_pipe(cli, shared_data):
    content = (shared_data / "air_quality.csv").read_text()
    columns = ["data.y=C6H6(GT)", "data.x=PT08.S2(NMHC)", "data.degree=2", "data.missing=[-200]"]
    output = cli("stream", *columns, "format=json", input=content).stdout
    theta = json.loads(output.splitlines()[-1])["theta"]
    assert_allclose(list(theta.values()), [-1.44017692, -2.90277118e-3, 1.49490425e-5], rtol=1e-8)
