"""WAV files, written here byte by byte, as `data=audio` and `data=file` read them."""

import struct
import wave

import numpy as np
import pytest
from scipy.io import wavfile

import rlslab
from rlslab.errors import InputError, ResultWarning

RATE = 8000
SIGNALS = np.random.default_rng(0).integers(-100, 100, (400, 2)) / 128
"""Every format holds these exactly."""
PCM_GUID_TAIL = bytes.fromhex("00001000800000aa00389b71")


def wav_bytes(
    signals=SIGNALS, bits=16, kind=1, rate=RATE, order="<", extensible=False, size=None, extra=b""
):
    signals = signals.reshape(len(signals), -1)
    channels, width = signals.shape[1], bits // 8
    if kind == 3:
        data = signals.astype(f"{order}f{width}").tobytes()
    else:
        whole = (round(v * 2 ** (bits - 1)) + 128 * (bits == 8) for v in signals.flat)
        endian = "little" if order == "<" else "big"
        data = b"".join(v.to_bytes(width, endian, signed=bits > 8) for v in whole)
    frame = channels * width
    header = struct.pack(
        f"{order}HHIIHH", 0xFFFE if extensible else kind, channels, rate, rate * frame, frame, bits
    )
    if extensible:
        header += struct.pack("<HHII", 22, bits, 3, kind) + PCM_GUID_TAIL
    body = b"WAVEfmt " + struct.pack(f"{order}I", len(header)) + header + extra
    body += b"data" + struct.pack(f"{order}I", size or len(data)) + data
    return (
        (b"RIFF" if order == "<" else b"RIFX") + struct.pack(f"{order}I", size or len(body)) + body
    )


def as_rf64(content):
    rest = content[12:].replace(b"data" + struct.pack("<I", 1600), b"data" + b"\xff" * 4)
    sizes = struct.pack("<IQQQI", 28, len(content) + 28, 1600, 400, 0)
    return b"RF64\xff\xff\xff\xffWAVEds64" + sizes + rest


@pytest.fixture
def audio(tmp_path):
    def make(taps=3, **settings):
        for key, content in settings.items():
            if isinstance(content, bytes):
                settings[key] = tmp_path / f"{key}.wav"
                settings[key].write_bytes(content)
        return rlslab.make_data("audio", taps=taps, **settings)

    return make


FORMS = {
    **{f"{bits} bits": wav_bytes(bits=bits) for bits in (8, 16, 24, 32)},
    **{f"float{bits}": wav_bytes(bits=bits, kind=3) for bits in (32, 64)},
    "extensible": wav_bytes(bits=24, extensible=True),
    "extensible float": wav_bytes(bits=32, kind=3, extensible=True),
    "big-endian": wav_bytes(bits=24, order=">"),
    "odd chunk first": wav_bytes(extra=b"LIST\x03\0\0\0abc\0"),
    "tag after": wav_bytes() + b"id3 \x04\0\0\0ab",
    "from ffmpeg's pipe": wav_bytes(size=0xFFFFFFFF),
    "from sox's pipe": wav_bytes(size=0x7FFFF000),
    "RF64": as_rf64(wav_bytes()),
}


@pytest.mark.parametrize("content", FORMS.values(), ids=FORMS)
def test_every_form_is_scaled_to_one(audio, content):
    data = audio(path=content)
    samples = data.load().samples
    u = SIGNALS[:, 0]
    np.testing.assert_array_equal(samples.y, SIGNALS[:, 1])
    np.testing.assert_array_equal(samples.x.T, [u, [0, *u[:-1]], [0, 0, *u[:-2]]])
    table = rlslab.make_data("file", path=data.path, y="c2", x="c1", time="time").load()
    np.testing.assert_array_equal(
        np.column_stack([table.samples.x[:, 1], table.samples.y]), SIGNALS
    )
    assert table.sample_time == pytest.approx(1 / RATE)


def test_channels_and_a_delay_are_chosen(audio):
    twice = wav_bytes(SIGNALS[:, [1, 1]])
    samples = audio(input=wav_bytes(), input_channel=2, output=twice, delay=5).load().samples
    np.testing.assert_array_equal(samples.x[:, 0], [*np.zeros(5), *SIGNALS[:-5, 1]])
    np.testing.assert_array_equal(samples.y, SIGNALS[:, 1])


MONO = wav_bytes(SIGNALS[:, 0])
FAULTS = {
    "rate of 8000 Hz and output.wav of 16000 Hz": {"output": wav_bytes(SIGNALS[:, 1], rate=16000)},
    "cut short: it has 349 of the 400": {"output": MONO[:-101]},
    "cut short or damaged": {"output": MONO[:30]},
    "has no samples. Check": {"output": MONO[:40] + bytes(4)},
    "output.wav is silent": {"output": wav_bytes(np.zeros(400))},
    "input.wav is silent": {"input": wav_bytes(np.sign(SIGNALS[:, 0]) / 32768)},
    "is empty": {"input": b""},
    "is no WAV file": {"input": b"ID3\x04 and so on, as an MP3 begins"},
    "is compressed": {"input": wav_bytes(bits=8, kind=7)},
    "is damaged": {"input": wav_bytes(rate=0)},
    "Sample 2 of input.wav is NaN": {"input": wav_bytes(np.array([0, np.nan] * 9), 32, 3)},
    "has 2 channels. Choose one with": {"output": wav_bytes()},
    "cannot be channel 2": {"input": None, "output": None, "path": MONO},
    "both path.wav .channel 1": {"input": None, "output": None}
    | {"path": wav_bytes(), "output_channel": 1},
    "needs two signals": {"output": None},
    "Give one file or two": {"path": MONO},
    "only 400 samples": {"taps": 400},
    "does not exist": {"output": "absent.wav"},
    "is a folder": {"output": "."},
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_fault_is_named(audio, message):
    with pytest.raises(InputError, match=message):
        audio(**{"input": MONO, "output": wav_bytes(SIGNALS[:, 1])} | FAULTS[message]).load()


def test_a_table_that_is_cut_short_is_refused(audio):
    with pytest.raises(InputError, match="cut short: it has 375 of the 400"):
        rlslab.make_data("file", path=audio(path=wav_bytes()[:-100]).path, y="c2", x="c1").load()


@pytest.mark.parametrize(
    ("output", "warning"),
    [
        (SIGNALS[:300, 1], "input.wav lasts 0.05 s and output.wav only 0.0375 s"),
        (SIGNALS[:, 1] * (np.arange(400) < 150), "output.wav is silent in the second half"),
        (np.clip(2 * SIGNALS[:, 1], -1, 32767 / 32768), "at full scale"),
        (SIGNALS[:399, 1], ""),
    ],
)
def test_a_doubtful_recording_is_used_with_a_warning(audio, output, warning):
    recording = audio(input=MONO, output=wav_bytes(output)).load()
    np.testing.assert_array_equal(recording.samples.y, output)
    assert [warning in one for one in recording.warnings] == ([True] if warning else [])


def cleaned(data, **settings):
    return rlslab.run(rlslab.RunSpec("nlms", data, settings), quiet=True)


def test_the_residual_is_written_in_the_outputs_own_depth(audio, tmp_path):
    path = tmp_path / "new" / "clean.wav"
    result = cleaned(audio(path=wav_bytes(SIGNALS / 2)))
    result.write_residual(path)
    with wave.open(str(path)) as file:
        assert file.getparams()[:4] == (1, 2, RATE, 400)
        written = np.frombuffer(file.readframes(400), "<i2") / 32768
    np.testing.assert_allclose(written, result.residual, atol=0.5 / 32768)
    result = cleaned(audio(path=wav_bytes(SIGNALS / 2, bits=24)))
    result.write_residual(path)
    np.testing.assert_array_equal(wavfile.read(path)[1], result.residual.astype(np.float32))


def test_a_residual_beyond_full_scale_is_not_clipped(audio, tmp_path):
    result = cleaned(audio(path=wav_bytes()), theta0=3.0)
    with pytest.warns(ResultWarning, match="times full scale"):
        result.write_residual(tmp_path / "loud.wav")
    assert abs(wavfile.read(tmp_path / "loud.wav")[1]).max() == np.float32(
        abs(result.residual).max()
    )


def test_the_residual_replaces_no_recording_and_no_other_kind_of_file(audio, tmp_path):
    data = audio(path=wav_bytes())
    result = cleaned(data)
    (tmp_path / "link.wav").symlink_to(data.path)
    (tmp_path / "notes.txt").write_text("notes")
    refusals = {"link.wav": "replace the recording", "notes.txt": "no WAV file"}
    for name, message in (refusals | {"notes.txt/a.wav": "cannot be written"}).items():
        with pytest.raises(InputError, match=message):
            result.write_residual(tmp_path / name)
    assert data.files()[0].read_bytes() == wav_bytes()
