# ruff: noqa: E501
"""The plugin compiler's vocabulary against Python, without the checks that guard a run.

Compiled code may raise, which hands a step over to Python. What it returns must be Python's result.
The whole takes minutes to compile. Set WHOLE_VOCABULARY=1 for it after a change to the compiler,
or for a new version of Numba or NumPy.
"""

import math
import os
import random
import warnings

import numba
import numpy as np
import pytest
from core.plugin_styles import Textbook
from numpy.testing import assert_allclose

import rlslab
from rlslab.plugin_compiler import building, vocabulary
from rlslab.plugin_compiler.obstacle import Obstacle, reason_of
from rlslab.plugin_compiler.translation import translate
from rlslab.runtime.backends.compiled_step import CompiledStep
from rlslab.runtime.backends.translated import TranslatedBackend, compiling_from

WHOLE = os.environ.get("WHOLE_VOCABULARY") == "1"

# a and b are floats, i and j integers, c is complex, u and v are vectors, k has integers, z has
# complex numbers, and A and B are matrices. Each line is compiled as one function.
NAMES = "a, b, i, j, c, u, v, k, z, A, B"
AGREE = """
i // j, i % j, i / j
i + j, i - j
i * j
i**j
a**b
int(a), round(a), math.floor(a), math.ceil(a), np.int64(a), float(i), np.float64(i)
bool(a), int(a > b), float(a > b), a if b else i, a and b, a or b, 0 < a < b
min(a, b), max(a, b), min(a, 1), max(a, b, 0.5), min(i, j)
min(u), max(u), max([a, b]), sum(u), sum([a, b]), len(u)
math.sqrt(a)
k + i, k * k, np.square(k)
u[i], A[i, j], A[i]
u[k], A[k]
[a, b][i]
u[k] = v; return u
u[v > 0] = v[:2]; return u
u += u[::-1]; A -= A.T; v *= v[0]; B /= u; return u, A, v, B
k *= i; return k
views = np.diag(A), A.diagonal(), A.conj(), A[:, :3].ravel(), A.reshape(9), A.real; A += 1; return views
w = 2 * u + changed(u); return w
g = [0.0] * 3; h = g; g[i] += a; h.append(j); return g
""".strip().splitlines()
SLOW_TO_COMPILE = """
a + b, a - i, a * b, -a, +a, abs(a), abs(i), a < b, a <= i, a > b, a >= b, a == b, a != b, not a
a / b
a // b, a % b
-i, i & j, i | j, i ^ j, ~i, (a > 0) & (b > 0), (a > 0) | (b > 0), (a > 0) ^ (b > 0), (a > 0) * b
a**i, pow(a, 2)
c * c + a, abs(c), c.real, c.imag, c.conjugate(), np.conj(c), complex(a, b), np.complex128(a)
c / a, np.exp(c), np.sqrt(c), c**2
math.log(a), math.log10(a), math.log1p(a)
math.exp(a), math.expm1(a), math.sin(a), math.cos(a)
math.tanh(a), math.erf(a), math.atan(a), math.atan2(a, b), math.hypot(a, b), math.fabs(a)
math.pow(a, b)
math.copysign(a, b), math.isnan(a), math.isinf(a), math.isfinite(a)
u + v, u - a, u * k, u / v, -u, u**2, u < v, u == a, ~(u > 0), (u > 0) + (v > 0), A * u
u // v, u % v, k // j, k % j, k / j
u**a, np.power(u, v)
k**j
np.add(u, v), np.subtract(a, u), np.multiply(u, k), np.divide(u, a), np.square(u), np.abs(z)
np.sqrt(u), np.exp(u), np.expm1(u), np.log(u), np.log1p(u), np.log2(a), np.log10(a)
np.sin(u), np.cos(a), np.tanh(u), np.arctan(u), np.arctan2(u, v), np.hypot(u, a)
np.sign(u), np.sign(a), np.sign(k), np.floor(u), np.ceil(a), np.rint(u), np.round(u), u.round(1)
np.maximum(u, v), np.minimum(a, u), np.maximum(a, b), np.clip(u, a, b), u.clip(a, None)
np.isnan(u), np.isinf(u), np.isfinite(z), np.logical_and(u, v), np.logical_or(a, b), np.logical_not(u)
np.all(u), np.any(u), (u > 0).all(), np.count_nonzero(u), np.flatnonzero(u), np.where(u > 0, u, i)
u.sum(), A.sum(axis=0), np.sum(A, 1), np.sum(u > 0), u.prod(), np.cumsum(A), np.diff(u)
u.mean(), A.mean(axis=0), np.mean(k), np.var(u), u.std()
u.max(), np.min(A), u.argmax(), np.argmin(u), np.median(u), np.sort(u)
np.argsort(u)
u @ v, A @ u, u @ A, A @ B, A.T @ B, np.dot(a, u), u.dot(v), np.inner(u, v), np.matmul(A, k)
np.outer(u, v), np.outer(A, u), np.vdot(z, u), z @ z, np.trace(A), A.trace()
np.linalg.norm(u), np.linalg.norm(A), np.linalg.norm(z), np.linalg.norm(u, 1), np.linalg.norm(a)
np.linalg.solve(A + 9 * np.eye(3), u), np.linalg.solve(A + 9 * np.eye(3), B[:, :1])
np.linalg.inv(A + 9 * np.eye(3)), np.linalg.det(A + 9 * np.eye(3))
np.linalg.cholesky(A + 9 * np.eye(3)), np.linalg.eigvalsh(A)
np.zeros(i % 5), np.ones((2, 3), int), np.full(2, i), np.full_like(k, a > 0), np.identity(2)
np.zeros_like(k), np.ones_like(A), np.empty(2).shape, np.empty_like(A).shape, np.eye(3, k=j % 5 - 2)
np.arange(i % 5), np.arange(j % 7, -2, -2), np.array([i, a]), np.array([[a, b]]), np.asarray(k, float)
np.append(u, i), np.concatenate(([a], k)), np.hstack((u, a)), np.vstack([u, A]), np.r_[a, u]
np.column_stack((u, v)), np.stack([u, v]), np.atleast_1d(u), np.atleast_2d(u), np.copy(A.T)
np.roll(u, i % 9 - 4), np.roll(A, -1, axis=0), np.roll(A.T, 1), np.roll(A, 1, j % 5 - 2), np.flip(u), np.tril(A), np.triu(A, 1)
np.diag(u), np.diag(A[:2]), A.T.ravel(), A.T.flatten(), u.reshape(-1, 1), np.transpose(A)
np.shape(A), np.size(A), np.ndim(a), A.shape, A.size, A.ndim, np.real(z), np.imag(z), k.astype(float)
u.astype(int)
u[:1].item(), [w * 2 for w in u if w > 0], [p * q for p, q in zip(u, v[1:])]
u[i:j], u[::-1], u[j:], A[:, None, 1:], A[..., 0], u[slice(1, None)]
u[i:j:j]
u[v > 0]
(a, b)[i]
u[i] = j; return u
u[i:] = a; A[:, 0] = v; A[0] = [a, b, a]; return u, A
u[i:j] = v[:2]; return u
u[1:] = u[:-1]; v[:] = v[::-1]; A[:] = A.T; B[0] = B[:, 1]; return u, v, A, B
u[k] += 1; return u
u[v > 0] = a; return u
w = u; w += 1; t = a; t += 1; return u, a, t
u.fill(a); np.fill_diagonal(A, b); np.fill_diagonal(B, v); return u, A, B
views = np.asarray(A), np.flip(A), np.atleast_2d(A), A.transpose(), A[0]; A += 1; return views
copies = np.conj(A), +A, A.T.ravel(), A.astype(float), np.array(A), np.clip(A, -9, 9); A += 1; return copies
return [n * w for n, w in enumerate(u)], [n for n in range(i % 9, j % 9, -2)]
p, q = u[i:]; p, q = q, p + q; return p, q
return 1.0 if u[i:] else 0.0
""".strip().splitlines()

REFUSED = {
    "g = [0] * 3; g[0] += a; return g": "a list must hold one type",
    "g = [a]; g += [b]; return g": "cannot be changed in place",
    "(a > 0) + (b > 0)": "another type",
    "~(a > 0)": "another type",
    "-(a > 0)": "TypeError",
    "np.sqrt(u > 0)": "another type",
    "u.astype(np.dtype('float32'))": "cannot be compiled",
    "(a > 0) if b else 0.5": "mixes True and False",
    "k[0] = a": "float64 into an array of int64",
    "k += 0.5": "does not fit",
    "u[a > 0]": "getitem",
    "A[k, k]": "only one vector",
    "A[ORDER[:2]]": "write the indices out",
    "np.diag(A)[0] = 1": "not part of the state|Numba",
    "np.sign(z)": "complex",
    "np.max(z)": "complex",
    "round(a, 2)": "options",
    "np.arange(0, a, 0.1)": "arange",
    "i << j": "operator",
    "a is b": "only with None",
    "u.sort()": "sort",
    "k @ k": "only for floats",
    "{1: a}[1]": "dictionary",
    "np.linalg.lstsq(A, u)": "lstsq",
    "np.linalg.pinv(A)": "pinv",
    "np.linalg.eigh(A)": "eigh",
    "w = a; del w; return w": "del",
    "if a > 0: w = b\n return w": "w may have no value",
    "for w in u[i:]: pass\n return w": "w may have no value",
}


def changed(u):
    u += 1
    return u


def function_of(line):
    is_statement = any(part in line for part in (" = ", "+= ", "return"))
    names = {"np": np, "math": math, "changed": changed, "ORDER": [1, 0, 2]}
    exec(f"def function({NAMES}):\n {line if is_statement else 'return ' + line}", names)
    return names["function"]


class Idle(rlslab.Estimator):
    def step(self, state, x, y):
        pass


def compiled(line):
    routine = translate(Idle(), frozenset(), ("x", "y")).routine(function_of(line), {})
    names = {"inner": building._Attempt(building.digest(line)).compiled(routine)}
    exec(f"def outer({NAMES}): return inner({NAMES})", names)
    outer = numba.njit(names["outer"])
    outer.compile(tuple(map(numba.typeof, arguments(0))))
    return outer


def arguments(seed):
    """Ties, zeros and halves; for odd seeds, also extremes. Some have Python's own numbers."""
    rng = np.random.default_rng(seed)
    floats, integers = [0.0, 0.5, 1, -1, 2.5, -1.5, *rng.normal(size=8)], [*range(-4, 5)]
    if seed % 2:
        floats += [np.nan, np.inf, -np.inf, 1e200, -1e19]
        integers += [70, 2**32, 2**62, -(2**62) - 5]
    numbers = [*rng.choice(floats, 2), *rng.choice(integers, 2), np.complex128(*rng.normal(size=2))]
    numbers = [number.item() for number in numbers] if seed % 4 > 1 else numbers
    z = rng.normal(size=3) + 1j * rng.normal(size=3)
    u, v, A, B = (rng.choice(floats, shape) for shape in (3, 3, (3, 3), (3, 3)))
    return *numbers, u, v, rng.choice(integers, 3), z, A, B


def assert_same(actual, expected):
    if isinstance(expected, tuple | list):
        for pair in zip(actual, expected, strict=True):
            assert_same(*pair)
        return
    actual, expected = np.asarray(actual), np.asarray(expected)
    assert actual.shape == expected.shape
    assert actual.dtype == expected.dtype or (not actual.ndim and actual.dtype == float)
    if actual.dtype.kind in "bi":
        assert (actual == expected).all()
    else:
        size = np.abs(expected[np.isfinite(expected)]).max(initial=1)
        assert_allclose(actual, expected, rtol=1e-12, atol=1e-13 * size)


@pytest.mark.parametrize("line", AGREE + (SLOW_TO_COMPILE if WHOLE else []))
def test_it_gives_pythons_result_or_hands_over(line):
    fast, slow, taken = compiled(line), function_of(line), 0
    for seed in range(200):
        try:
            actual = fast(*arguments(seed))
        except Exception:
            continue
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            assert_same(actual, slow(*arguments(seed)))
        taken += 1
    assert taken >= 5


def test_later_code_does_not_call_the_functions_of_a_plugins_loop():
    """Those need the loop's pool of arrays, and crash without it."""
    with compiling_from(0):
        Textbook().run(np.eye(3), np.ones(3))
    line = "A @ u, u @ A, np.outer(u, v)"
    assert_same(compiled(line)(*arguments(0)), function_of(line)(*arguments(0)))


def test_every_function_is_compared():
    text = "\n".join(AGREE + SLOW_TO_COMPILE)
    for function in vocabulary.STAND_INS:
        name = {"absolute": "abs"}.get(function.__name__, function.__name__)
        assert getattr(function, "__module__", "") == "_operator" or f"{name}(" in text


@pytest.mark.parametrize(("line", "reason"), REFUSED.items())
def test_what_would_differ_is_refused(line, reason):
    with pytest.raises(Obstacle, match=reason):
        try:
            compiled(line)
        except numba.TypingError as error:
            raise Obstacle(reason_of(error)) from None


def test_a_reason_has_no_colours():
    assert reason_of(numba.TypingError("\x1b[1mno luck\x1b[0m")) == "Numba says: no luck"


# In these forms, S stands for any number, V for any vector, I for an index and C for a condition.
FORMS = {
    "S": "y; e; state.s; 0.5; V[I]; np.tanh(S); (S * S); (S - S); (V @ V); min(S, S); max(S, 1); "
    "(S if C else S); float(C); V.mean(); (S / (1 + abs(S))); (state.n % 3); np.linalg.norm(V)",
    "V": "x; state.v; w; state.theta; state.M[I]; state.M[:, I]; V[::-1]; (S * V); (V + V); "
    "np.sign(V); np.roll(V, I); (state.M @ V); np.where(V > S, V, 0); np.diag(state.M)",
    "I": "0; -1; (state.n % 3); np.argmax(x); int(C)",
    "C": "(e > 0); (state.n % 4 == 0); (S < x[0]); (C and not C)",
}
STATEMENTS = (
    "state.s = np.tanh(S); w = state.v; w = state.M[I]; w = np.tanh(V); w *= 0.9; w[I] = np.sin(S); "
    "state.v += 0.1 * np.tanh(V); state.v[1:] = V[:-1].clip(-1, 1); state.M = state.M.T; "
    "state.M -= 0.1 * np.tanh(np.outer(V, V)); if C: state.v = np.cos(V); if C: state.n += 1; "
    "for i in range(I + 2): e += 0.1 * np.sin(S); state.theta += 0.01 * np.tanh(S * V)"
)


def generated(seed):
    rng = random.Random(seed)

    def filled(form, depth):
        def part(letter):
            forms = FORMS[letter].split("; ")
            ends = [form for form in forms if not FORMS.keys() & set(form)]
            return filled(rng.choice(forms if depth else ends), max(depth - 1, 0))

        return "".join(part(letter) if letter in FORMS else letter for letter in form)

    lines = ["e, w = y - x @ state.theta, x.copy()", "state.n += 1"]
    lines += [filled(form, 2) for form in rng.sample(STATEMENTS.split("; "), 12)]
    lines += ["state.theta = 0.9 * state.theta + 0.01 * np.tanh(e * w + state.s + state.v)"]
    lines += ["state.M *= 0.5", "state.v *= 0.5"]
    names = {"np": np}
    exec("def step(self, state, x, y):\n " + "\n ".join(lines), names)
    first = {"theta": np.zeros(3), "v": np.ones(3), "M": np.eye(3), "s": 0, "n": 0}
    return type(Idle)("Generated", (Idle,), {"step": names["step"], "start": lambda *_: first})


@pytest.mark.parametrize("seed", range(12 if WHOLE else 2))
def test_generated_steps(seed, monkeypatch):
    rng, plugin = np.random.default_rng(seed), generated(seed)
    x, y = rng.standard_normal((300, 3)), rng.standard_normal(300)
    expected = plugin().run(x, y).theta
    monkeypatch.delattr(CompiledStep, "compare")
    monkeypatch.setattr(TranslatedBackend, "_checks", lambda _, steps: [steps])
    with compiling_from(0), warnings.catch_warnings(action="error"):
        assert_allclose(plugin().run(x, y).theta, expected, rtol=1e-8, atol=1e-12)
