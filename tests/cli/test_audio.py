"""From WAV files to a stored comparison, its report and a cleaned file."""

import io
import json
import re
from pathlib import Path

import numpy as np
import pytest
from rich.console import Console
from scipy.io import wavfile

from rlslab import compare, load_comparison, make_data
from rlslab.progress import progress_bar

AUDIO = ("data=audio", "data.input=far.wav", "data.output=mic.wav", "data.taps=16")


@pytest.fixture(autouse=True)
def microphone(own_folder):
    samples = make_data("fir", taps=16, input="speech").trial(6000)
    for name, signal in (("far.wav", samples.x[:, 0]), ("mic.wav", samples.y)):
        wavfile.write(name, 8000, (0.02 * signal).astype(np.float32))
    return 0.02 * samples.y


def erle_of(path, microphone):
    residual = wavfile.read(path)[1]
    return 10 * np.log10((microphone[3000:] ** 2).sum() / (residual[3000:] ** 2).sum())


def test_a_run_shows_its_taps_as_a_whole_and_writes_the_residual(rlslab, microphone):
    out = rlslab(*AUDIO, "residual=clean.wav", "tracking=none").out
    assert "b1 to b16" in out
    assert not re.search(r"^ +b2 ", out, re.M)
    shown = float(re.search(r"erle_db +(\S+)", out)[1])
    assert erle_of("clean.wav", microphone) == pytest.approx(shown, abs=0.01)
    assert not Path("outputs/estimates").exists()
    line = json.loads(rlslab(*AUDIO, "residual=clean.wav", "tracking=none", "format=json").out)
    assert Path(line["residual"]).samefile("clean.wav")


def test_a_sweep_is_stored_reused_and_reproduced_from_moved_files(rlslab, store, microphone):
    sweep = ("-m", *AUDIO, "estimator=nlms,rls", "residual=clean.wav")
    assert "Residual of rls: clean.wav" in rlslab(*sweep).out
    Path("clean.wav").unlink()
    assert "(2 reused)" in rlslab(*sweep, "rank_by=erle_db").out
    stored = load_comparison()
    assert stored.rankings[0].entries[1].interval
    assert erle_of("clean.wav", microphone) == pytest.approx(stored.best.metrics["erle_db"], 1e-4)
    folder = stored.report("report")
    Path("moved").mkdir()
    for name in ("far.wav", "mic.wav"):
        Path(name).rename(Path("moved", name))
    assert "Reproduced" in rlslab("reproduce", folder, "--data", "moved").out


def test_a_sweep_of_simulated_filters_is_reproduced(rlslab):
    rlslab("-m", "data=fir", "data.input=speech,qpsk", "trials=2", "steps=400", "tracking=none")
    assert "Reproduced" in rlslab("reproduce", *Path("outputs/reports").iterdir()).out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((*AUDIO, "residual=./mic.wav"), "would replace the recording"),
        (("data=fir", "residual=clean.wav"), "cleaned signal of data=audio"),
        (("-m", *AUDIO, "data.input_channel=1,2", "residual=a.wav"), "no one residual"),
        ((*AUDIO, "model=echo.model"), "but no model"),
        ((*AUDIO, "interval=0.9"), "Leave out interval"),
        ((*AUDIO, "estimator=rpem", "estimator.passes=3"), "takes each sample once"),
    ],
)
def test_what_cannot_be_done_is_refused_before_any_work(rlslab, arguments, message):
    before = Path("mic.wav").read_bytes()
    assert message in rlslab(*arguments, "tracking=none", status=1).err
    assert Path("mic.wav").read_bytes() == before


def test_a_sweeps_bar_moves_within_a_run(monkeypatch):
    reached = []
    with progress_bar("", True, 0, Console(file=io.StringIO(), force_terminal=True)) as bar:
        monkeypatch.setattr(bar, "partly", lambda done, total: reached.append(done / total))
        compare("nlms", make_data("audio", input="far.wav", output="mic.wav"), progress=bar)
    assert reached == sorted(reached)
    assert len({share for share in reached if 0 < share < 1}) > 100
