"""Random numbers: Blackman and Vigna's xoshiro256++, and Marsaglia and Tsang's ziggurat.

NumPy's generators cost more to seed than a short trial costs to run, and may change their
streams between versions. Here a stream is four words, seeded from (seed, trial, purpose).
"""

import math

import numpy as np

from rlslab.kernels.compiler import inline, kernel
from rlslab.kernels.simd.packs import address, at

Words = tuple[np.uint64, np.uint64, np.uint64, np.uint64]

_LAYERS = 256
_TAIL = 3.6541528853610088
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def _ziggurat_edges() -> np.ndarray:
    """Half-widths of layers of equal area under exp(−x²/2), the widest first."""
    height = math.exp(-(_TAIL**2) / 2)
    area = _TAIL * height + math.sqrt(math.pi / 2) * math.erfc(_TAIL / math.sqrt(2))
    edges = [area / height, _TAIL]
    while len(edges) < _LAYERS:
        edges.append(math.sqrt(-2 * math.log(area / edges[-1] + math.exp(-(edges[-1] ** 2) / 2))))
    return np.array([*edges, 0.0])


_EDGES = _ziggurat_edges()


@inline
def _rotate(word: np.uint64, bits: np.uint64) -> np.uint64:
    return (word << bits) | (word >> (np.uint64(64) - bits))


@inline
def _next(state: Words) -> tuple[np.uint64, Words]:
    a, b, c, d = state
    word = _rotate(a + d, np.uint64(23)) + a
    c, d = c ^ a, d ^ b
    return word, (a ^ d, b ^ c, c ^ (b << np.uint64(17)), _rotate(d, np.uint64(45)))


@inline
def _uniform(state: Words) -> tuple[float, Words]:
    """In (0, 1]."""
    word, state = _next(state)
    return (float(np.int64(word >> np.uint64(11))) + 1) * 2.0**-53, state


@inline
def _normal(state: Words) -> tuple[float, Words]:
    edges = address(_EDGES)
    while True:
        word, state = _next(state)
        layer = np.int64(word) & (_LAYERS - 1)
        x = float(np.int64(word) >> 11) * 2.0**-52 * edges[layer]
        if abs(x) < edges[layer + 1]:
            return x, state
        u, state = _uniform(state)
        while layer == 0:
            v, state = _uniform(state)
            beyond = -math.log(u) / _TAIL
            if -2 * math.log(v) > beyond * beyond:
                return math.copysign(_TAIL + beyond, x), state
            u, state = _uniform(state)
        low = math.exp(-0.5 * edges[layer] * edges[layer])
        high = math.exp(-0.5 * edges[layer + 1] * edges[layer + 1])
        if low + u * (high - low) < math.exp(-0.5 * x * x):
            return x, state


@inline
def _scramble(word: np.uint64) -> np.uint64:
    """One step of SplitMix64."""
    word += _GOLDEN
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


@kernel
def random_numbers(
    states: np.ndarray, seed: int, first_trial: int, purpose: int, normal: int, out: np.ndarray
) -> None:
    """Fill each trial's row of `out`, normal or uniform. A state of zeros is seeded first."""
    for trial in range(len(states)):
        words, row = at(address(states), 4 * trial), at(address(out), trial * out.shape[1])
        if words[0] | words[1] | words[2] | words[3] == 0:
            key = _scramble(_scramble(np.uint64(seed)) + np.uint64(first_trial + trial))
            key = _scramble(key + np.uint64(purpose))
            for i in range(4):
                words[i] = _scramble(key + np.uint64(i) * _GOLDEN)
        state = (words[0], words[1], words[2], words[3])
        if normal:
            for i in range(out.shape[1]):
                row[i], state = _normal(state)
        else:
            for i in range(out.shape[1]):
                row[i], state = _uniform(state)
        words[0], words[1], words[2], words[3] = state
