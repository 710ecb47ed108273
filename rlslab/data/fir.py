"""`data=fir`: an unknown path for an adaptive filter to learn, or a channel for it to equalise."""

from collections.abc import Iterator

import numpy as np

from rlslab.data.base import Chunk, Description, Simulation, tap_names
from rlslab.data.generator import Draws, spans
from rlslab.errors import InputError
from rlslab.inputs.delay_line import DelayLine
from rlslab.inputs.rows import MAX_PARAMETERS, Rows, Shape
from rlslab.inputs.samples import Samples
from rlslab.registry import register
from rlslab.settings import choice, integer, number, numbers, to_array

MOST_STEPS = 100_000_000
DECAY_DB = 40
"""How far a decaying path falls from its first tap to its last."""
SPARSE_SHARE = 1 / 16
COLOUR_POLE = 0.9
SPEECH_PAUSES = 0.2
# These are in samples and cycles per sample, and resemble speech at 8 kHz.
_SYLLABLE = 400, 1600
_PITCH_PERIOD = 40, 90
_FORMANTS = np.array([[300, 900, 2300], [800, 2200, 3200]]) / 8000
_FORMANT_RADIUS = 0.95


@register("fir")
class Fir(Simulation):
    """An echo path for a filter to learn, or a channel to equalise."""

    is_delay_line = True

    taps = integer(32, "the length of the filter and the path", at_least=1, at_most=MAX_PARAMETERS)
    input = choice(
        "white",
        "the input; qpsk is the equaliser's case",
        ("white", "coloured", "speech", "qpsk"),
    )
    response = choice("decaying", "the path's impulse response", ("decaying", "sparse"))
    snr = number(30.0, "the ratio of signal to noise, in dB", at_least=-100, at_most=300)
    pauses = number(
        None, "share of the time without input; by default 0.2 of speech", at_least=0, at_most=0.9
    )
    change = number(None, "the path changes after this share of the steps", above=0, below=1)
    channel = numbers(None, "with qpsk, the channel; by default [0.3, 0.9, -0.3j]", real=False)
    delay = integer(None, "with qpsk, the delay of the symbols; by default the middle one")

    def check(self) -> None:
        is_equaliser = self.input == "qpsk"
        for key in ("response", "pauses") if is_equaliser else ("channel", "delay"):
            if self.settings[key] != self.declared()[key].default:
                raise InputError(
                    f"data.{key} has no meaning with data.input={self.input}. Leave it out"
                    + ("." if is_equaliser else ", or set data.input=qpsk.")
                )
        if not self._channel.any():
            raise InputError("data.channel passes nothing. Give it a tap that is not 0.")
        if self._delay > (latest := self.taps + len(self._channel) - 2):
            raise InputError(
                f"data.delay is {self.delay}, but no symbol stays in the channel and the filter "
                f"for more than {latest} steps. Lower it, or raise data.taps."
            )

    @property
    def _channel(self) -> np.ndarray:
        return to_array([0.3, 0.9, -0.3j] if self.channel is None else self.channel)

    @property
    def _delay(self) -> int:
        return (self.taps + len(self._channel) - 2) // 2 if self.delay is None else self.delay

    def describe(self, steps: int) -> Description:
        if steps > MOST_STEPS:
            raise InputError(f"data=fir holds a whole trial. Set steps to at most {MOST_STEPS:,}.")
        shape = Shape(self.taps, is_complex=self.input == "qpsk")
        return Description(tap_names(self.taps), shape, input_power=1.0)

    def trial(self, steps: int, seed: int = 0, trial: int = 0) -> Samples:
        """`x[:, 0]` is the input. `x` is a view of it, which takes no memory of its own."""
        (u,), (y,), truths = self._signals(steps, seed, range(trial, trial + 1))
        return Samples(
            DelayLine.of(np.zeros(self.taps), u, y).x[0, :, 0],
            y,
            np.broadcast_to(self._taps_during(truths, 0, steps, steps), (steps, self.taps)),
        )

    def chunks(self, steps: int, seed: int, trials: range, length: int) -> Iterator[Chunk]:
        u, y, truths = self._signals(steps, seed, trials)
        lines = [DelayLine.of(np.zeros(self.taps), *signals) for signals in zip(u, y, strict=True)]
        for start, size in spans(steps, length):
            parts = [line.during(slice(start, start + size)) for line in lines]
            rows = parts[0] if len(parts) == 1 else Rows.stack([part.laid_out() for part in parts])
            yield Chunk(
                rows, np.tile(self._taps_during(truths, start, size, steps), (len(parts), 1, 1))
            )

    def _changes_at(self, steps: int) -> int:
        return steps if self.change is None else round(self.change * steps)

    def _taps_during(self, truths: np.ndarray, start: int, size: int, steps: int) -> np.ndarray:
        """For each of these steps, or once if they are all on one side of the change."""
        is_after = np.arange(start, start + size) >= self._changes_at(steps)
        return truths[is_after[: 1 if is_after[0] == is_after[-1] else size].astype(int)]

    def _signals(
        self, steps: int, seed: int, trials: range
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each trial's input and output, and the true taps before and after the change."""
        draws = Draws(seed, trials, self.input == "qpsk")
        noise = 10 ** (-self.snr / 20) * draws.normal("noise", steps)
        if self.input != "qpsk":
            u, paths = self._input(draws, steps), self._paths(seed)
            echo = self._through(paths, u)
            return u, echo + noise * _rms(echo), paths
        signs = np.where(draws.uniform("symbols", steps, 2) > 0.5, 1.0, -1.0)
        symbols = signs.view(complex)[..., 0] / np.sqrt(2)
        channels = np.array([self._channel, self._channel[::-1]]) / np.linalg.norm(self._channel)
        wanted = np.pad(symbols, ((0, 0), (self._delay, 0)))[:, :steps]
        truths = np.array([self._wiener(channel) for channel in channels], complex)
        return self._through(channels, symbols) + noise, wanted, truths

    def _through(self, paths: np.ndarray, signals: np.ndarray) -> np.ndarray:
        steps = signals.shape[1]
        result, at = np.empty_like(signals), self._changes_at(steps)
        for out, signal in zip(result, signals, strict=True):
            out[:] = np.convolve(signal, paths[0])[:steps]
            if at < steps:
                out[at:] = np.convolve(signal, paths[1])[at:steps]
        return result

    def _paths(self, seed: int) -> np.ndarray:
        """Two of unit norm, which all the trials share."""
        draws = Draws(seed, range(1))
        (paths,) = draws.normal("path", 2, self.taps)
        if self.response == "decaying":
            paths *= np.logspace(0, -DECAY_DB / 20, self.taps)
        else:
            places = draws.uniform("sparse", 2, self.taps)[0].argsort()
            np.put_along_axis(paths, places[:, max(round(SPARSE_SHARE * self.taps), 1) :], 0, 1)
        return paths / np.linalg.norm(paths, axis=1, keepdims=True)

    def _wiener(self, channel: np.ndarray) -> np.ndarray:
        """The equaliser with the least mean squared error."""
        from scipy.linalg import solve_toeplitz

        correlation = np.correlate(channel, channel, "full")[len(channel) - 1 :]
        column = np.pad(correlation, (0, self.taps))[: self.taps]
        column[0] += 10 ** (-self.snr / 10)
        reach = np.pad(channel, self.taps)[self.taps + self._delay - np.arange(self.taps)]
        return solve_toeplitz(column, reach.conj())

    def _input(self, draws: Draws, steps: int) -> np.ndarray:
        """Of mean square 1 in each trial."""
        from scipy.signal import lfilter

        u, is_speech = draws.normal("input", steps), self.input == "speech"
        if self.input == "coloured":
            u = lfilter([1], [1, -COLOUR_POLE], u)
        pauses = SPEECH_PAUSES * is_speech if self.pauses is None else self.pauses
        if is_speech or pauses:
            chances = draws.uniform("syllables", steps // _SYLLABLE[0] + 1, 8)
            for signal, own in zip(u, chances, strict=True):
                ends = np.cumsum(np.interp(own[:, 0], (0, 1), _SYLLABLE)).astype(int)
                for i, (start, end) in enumerate(zip([0, *ends], ends, strict=False)):
                    part = signal[start:end]
                    if i and own[i, 1] <= pauses:
                        part[:] = 0
                    elif is_speech and len(part):
                        part[:] = _syllable(part, end - start, own[i, 2:])
        return u / _rms(u)


def _syllable(noise: np.ndarray, length: int, chances: np.ndarray) -> np.ndarray:
    """Pulses or noise through three resonances, swelling and fading. It may be cut short."""
    from scipy.signal import lfilter

    voicing, pitch, loudness, *formants = chances
    source, time = noise, np.arange(len(noise))
    if voicing > 0.25:
        period = round(np.interp(pitch, (0, 1), _PITCH_PERIOD))
        source = lfilter([1], [1, -COLOUR_POLE], (time % period == 0) + 0.03 * noise)
    poles = _FORMANT_RADIUS * np.exp(2j * np.pi * (_FORMANTS[0] + formants * np.ptp(_FORMANTS, 0)))
    sound = lfilter([1, -1], np.poly([*poles, *poles.conj()]).real, source)
    return sound / _rms(sound) * 10 ** (-loudness / 2) * np.sin(np.pi * (time + 0.5) / length)


def _rms(signals: np.ndarray) -> np.ndarray:
    return np.sqrt(np.mean(signals**2, axis=-1, keepdims=True))
