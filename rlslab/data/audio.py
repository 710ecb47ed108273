"""`data=audio`: two recorded signals, for an adaptive filter from one to the other."""

import os
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from rlslab.data import file_settings
from rlslab.data.base import Measured, Recording, tap_names
from rlslab.data.tables import wav
from rlslab.data.tables.limits import MAX_BYTES
from rlslab.data.tables.names import missing_file
from rlslab.errors import InputError, warn_caller
from rlslab.inputs.delay_line import DelayLine
from rlslab.inputs.rows import MAX_PARAMETERS
from rlslab.inputs.samples import Samples
from rlslab.registry import register
from rlslab.settings import integer
from rlslab.text import counted

# A clipped output is no linear function of the input. This share of it starts to show.
NOTICEABLE_CLIPPING = 1e-3
NOTICEABLE_CUT = 0.01


@dataclass(frozen=True)
class _Signal:
    title: str
    values: np.ndarray
    sound: wav.Sound

    def is_silent(self, part: slice) -> bool:
        """Editors add a step of dither to silence."""
        return bool(np.ptp(self.values[part]) <= 2 * self.sound.resolution)


@register("audio")
class Audio(Measured):
    """Two signals from WAV files, for cancelling an echo or a noise."""

    is_delay_line = True
    default_p0 = None
    model_settings = ("taps", "delay")

    input = file_settings.file_path("the WAV file with the reference, such as the far end")
    output = file_settings.file_path("the WAV file to clean, such as the microphone's")
    path = file_settings.file_path("in their place, one WAV file with a channel for each")
    input_channel = integer(None, "the input's channel, from 1; in data.path, 1", at_least=1)
    output_channel = integer(None, "the output's channel; in data.path, 2", at_least=1)
    taps = integer(256, "the length of the filter", at_least=1, at_most=MAX_PARAMETERS)
    delay = integer(0, "samples by which the input is delayed before the first tap")

    def check(self) -> None:
        if self.path and (self.input or self.output):
            raise InputError(
                "data.path holds both signals, so it does not go with data.input or data.output. "
                "Give one file or two."
            )

    @classmethod
    def example_settings(cls, folder: Path) -> dict[str, Any]:
        u = np.random.default_rng(0).uniform(-0.5, 0.5, 120)
        for name, signal in (("input", u), ("output", 0.5 * np.roll(u, 2))):
            (folder / f"{name}.wav").write_bytes(wav.encode(signal, 8000, 16))
        return {"taps": 4} | {name: str(folder / f"{name}.wav") for name in ("input", "output")}

    def files(self) -> list[Path]:
        return [Path(name).expanduser() for name in (self.path, self.input, self.output) if name]

    def load(self) -> Recording:
        source, target = self._signals()
        rate, count = target.sound.rate, min(len(source.values), len(target.values))
        if count <= self.taps + self.delay:
            raise InputError(
                f"There are only {counted(count, 'sample')}, which is too few for "
                f"data.taps={self.taps} with data.delay={self.delay}. Lower those, or record more."
            )
        for signal, end in ((source, count - self.delay), (target, count)):
            if signal.is_silent(slice(end)):
                raise InputError(
                    f"{signal.title} is silent in the {end / rate:.4g} s that are used, so there "
                    "is nothing to learn. Check the file and its channel."
                )
        u = np.append(np.zeros(self.delay), source.values[: count - self.delay])
        line = DelayLine.of(np.zeros(self.taps), u, target.values[:count])
        return Recording(
            Samples(line.x[0, :, 0], line.y[0, :, 0]),
            tap_names(self.taps),
            target.title,
            f"{source.title} to {target.title}: {counted(count, 'sample')} at {rate} Hz "
            f"({count / rate:.4g} s), {counted(self.taps, 'tap')}",
            time_name="seconds",
            sample_time=1 / rate,
            warnings=tuple(_warnings(source, target, count)),
            filter={"input": source.title, "rate": rate, "bits": target.sound.bits},
        )

    def _signals(self) -> tuple[_Signal, _Signal]:
        """The input and the output."""
        if not (self.path or (self.input and self.output)):
            raise InputError(
                "data=audio needs two signals. Name their files, as in data.input=far.wav "
                "data.output=mic.wav, or one file with a channel for each as data.path."
            )
        first, second = self.files()[0], self.files()[-1]
        sounds = {path: _read(path) for path in (first, second)}
        is_one_file = first.samefile(second)
        are_namesakes = first.name == second.name and not is_one_file
        titles = [str(path) if are_namesakes else path.name for path in sounds]
        usual = (1, 2) if is_one_file else (None, None)
        source = _signal(sounds[first], titles[0], self.input_channel or usual[0], "input")
        target = _signal(sounds[second], titles[-1], self.output_channel or usual[1], "output")
        if source.title == target.title:
            raise InputError(
                f"The input and the output are both {source.title}. Change data.input_channel or "
                "data.output_channel."
            )
        if source.sound.rate != target.sound.rate:
            raise InputError(
                f"{source.title} has a rate of {source.sound.rate} Hz and {target.title} of "
                f"{target.sound.rate} Hz. Resample one to the other's rate first, as with "
                "scipy.signal.resample_poly or sox."
            )
        return source, target


def free_path(path: str | os.PathLike[str], recordings: Iterable[Path]) -> Path:
    """Where a residual can be written. It may replace a WAV file, but none of the `recordings`."""
    target = Path(os.path.realpath(Path(path).expanduser()))
    with suppress(OSError):
        if target.exists():
            if any(file.exists() and target.samefile(file) for file in recordings):
                raise InputError(f"The residual would replace the recording '{path}'. Rename it.")
            if not (target.is_file() and _begins_as_wav(target)):
                raise InputError(f"'{path}' exists, and is no WAV file. Name another residual.")
        folder = next(parent for parent in target.parents if parent.exists())
        if folder.is_dir() and os.access(folder, os.W_OK):
            return target
    raise InputError(f"'{path}' cannot be written. Name a residual in a writable folder.")


def _begins_as_wav(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(12)
    return not start or wav.is_wav(start)


def write(path: Path, residual: np.ndarray, rate: int, bits: int) -> None:
    """The file appears only once it is whole."""
    peak = abs(residual).max()
    if np.iscomplexobj(residual) or peak > np.finfo(np.float32).max:
        raise InputError(
            "The residual is complex or too large for a WAV file. Check the estimator."
        )
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(prefix=".unfinished-", dir=path.parent) as folder:
            Path(folder, "draft").write_bytes(wav.encode(residual, rate, bits))
            Path(folder, "draft").replace(path)
    except OSError as error:
        raise InputError(
            f"'{path}' cannot be written ({error.strerror}). Name another file, or make room."
        ) from None
    if peak > 1:
        warn_caller(
            f"The residual reaches {peak:.3g} times full scale. It is written in floating point "
            "and is not clipped, but a player will clip it."
        )


def _read(path: Path) -> wav.Sound:
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"'{path}' is a folder, a pipe or a device. Name a WAV file.")
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"'{path}' is larger than {MAX_BYTES >> 20} MiB. Split it.")
        return wav.decode(path.read_bytes(), path.name)
    except (FileNotFoundError, NotADirectoryError):
        raise missing_file(path, "Check the path.") from None
    except OSError as error:
        raise InputError(f"'{path}' cannot be read ({error.strerror}). Check the path.") from None


def _signal(sound: wav.Sound, title: str, channel: int | None, role: str) -> _Signal:
    # Many recorders save one microphone as two equal channels.
    if channel is None and (sound.stored != sound.stored[:, :1]).any() and sound.channels > 1:
        raise InputError(
            f"{title} has {sound.channels} channels. Choose one with data.{role}_channel, from 1."
        )
    if channel and channel > sound.channels:
        raise InputError(
            f"{title} has {counted(sound.channels, 'channel')}, so the {role} cannot be channel "
            f"{channel}. Set data.{role}_channel, or name two files as data.input and data.output."
        )
    values = sound.channel((channel or 1) - 1)
    if not (is_finite := np.isfinite(values)).all():
        raise InputError(
            f"Sample {is_finite.argmin() + 1} of {title} is NaN or infinite. Repair the recording."
        )
    is_one_of_several = channel and sound.channels > 1
    return _Signal(f"{title} (channel {channel})" if is_one_of_several else title, values, sound)


def _warnings(source: _Signal, target: _Signal, count: int) -> list[str]:
    found, rate = [], target.sound.rate
    shorter, longer = sorted((source, target), key=lambda signal: len(signal.values))
    if count < (1 - NOTICEABLE_CUT) * len(longer.values):
        found.append(
            f"{longer.title} lasts {len(longer.values) / rate:.4g} s and {shorter.title} only "
            f"{count / rate:.4g} s, so the rest is left out. They are taken to start together."
        )
    found += [
        f"{signal.title} is silent in the second half, on which erle_db is measured. Cut the "
        "silence off both signals."
        for signal in (source, target)
        if signal.is_silent(slice(count // 2, count))
    ]
    clipped = np.mean(abs(target.values) >= 1 - target.sound.resolution)
    if target.sound.resolution and clipped > NOTICEABLE_CLIPPING:
        found.append(
            f"{clipped:.1%} of the samples of {target.title} are at full scale. No linear filter "
            "can cancel what was clipped, so record at a lower level."
        )
    return found
