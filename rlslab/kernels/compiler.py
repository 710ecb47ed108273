"""Compiling kernels on first use, and keeping them between processes."""

import contextlib
import functools
import hashlib
import pickle
import threading
import time
import types
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import compiler, compiler_machinery, event, lowering, registry, typed_passes
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys

from rlslab.errors import RlslabError

F = TypeVar("F", bound=Callable[..., Any])

# No fastmath: NaN must stay visible, and the bits must not depend on how a loop is unrolled.
# No reference counting: a kernel allocates nothing.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}

_listeners: list[Callable[[str, float | None], None]] = []
_compiled: dict[str, Callable[..., Any]] = {}
_lock = threading.Lock()


def keep_loops_as_written(builder: Any, unroll: bool = False) -> None:
    """Mark the function that is being built. With `unroll`, its loops have constant bounds."""
    attributes = builder.function.attributes
    # llvmlite's own `add` knows no attributes in quotes.
    set.add(attributes, '"no-builtins"')
    if not unroll:
        attributes.add("optsize")


class _Lower(lowering.Lower):
    def pre_lower(self) -> None:
        super().pre_lower()
        keep_loops_as_written(self.builder)


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class _LoweringPass(typed_passes.BaseNativeLowering):
    _name = "rlslab_lowering"
    lowering_class = _Lower


class PlainLoops(compiler.CompilerBase):
    """A Numba pipeline that leaves loops as they are written.

    The kernels' loops are short and already in packs. Unrolling or vectorising them further makes
    them slower to run and much slower to compile, and so does turning them into calls of memset or
    memcpy, whose stores the processor cannot forward to the loads that follow.
    """

    def define_pipelines(self) -> list[Any]:
        pipeline = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.passes = [
            (_LoweringPass if step is typed_passes.NativeLowering else step, description)
            for step, description in pipeline.passes
        ]
        pipeline.finalize()
        return [pipeline]


_PIECE = {**_OPTIONS, "no_cpython_wrapper": True, "pipeline_class": PlainLoops}


def inline(function: F) -> F:
    """A piece of a kernel, pasted into each caller."""
    return numba.njit(function, forceinline=True, **_PIECE)


def routine(function: F) -> F:
    """A piece of a kernel that is too long or too rare to paste."""
    return numba.njit(function, **_PIECE)


def on_compile(listener: Callable[[str, float | None], None]) -> None:
    """Call `listener(name, None)` before a kernel is compiled, and with the seconds after."""
    _listeners.append(listener)


@contextlib.contextmanager
def listening(listener: Callable[[str, float | None], None]) -> Iterator[None]:
    """`on_compile` for a while."""
    on_compile(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)


@contextlib.contextmanager
def announced(name: str) -> Iterator[None]:
    """Tell the listeners of compiling that is done elsewhere."""
    started = time.perf_counter()
    for listener in _listeners:
        listener(name, None)
    yield
    for listener in _listeners:
        listener(name, time.perf_counter() - started)


@functools.cache
def target_digest() -> str:
    """Identifies the compiler, and the processor that it compiles for."""
    target = registry.cpu_target.target_context.codegen().magic_tuple()
    return hashlib.sha256(repr((numba.__version__, target)).encode()).hexdigest()[:6]


def array_type(dtype: Any, ndim: int) -> Any:
    return numba.types.Array(numba.from_dtype(dtype), ndim, "C")


def compiled(
    template: Callable[..., Any],
    name: str,
    signature: Callable[[], tuple[Any, ...]],
    parts: Callable[[], dict[str, Any]] = dict,
) -> Callable[..., Any]:
    """`template` as machine code, with some of its global names bound to `parts`.

    `name` must identify the signature and the parts. The result checks no types and releases
    the interpreter lock: pass it C-contiguous arrays of exactly the signature's dtypes.
    """
    if name not in _compiled:
        with _lock:
            if name not in _compiled:
                _compiled[name] = _compile(template, name, signature(), parts())
    return _compiled[name]


def kernel(function: F) -> F:
    """A whole kernel on arrays and integers, compiled for the dtypes that it is called with."""

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        given = [a if isinstance(a, np.ndarray) else int(a) for a in arguments]
        kinds = [(a.dtype, a.ndim) if isinstance(a, np.ndarray) else None for a in given]
        if not all(a.flags.c_contiguous for a in given if isinstance(a, np.ndarray)):
            raise ValueError(f"{function.__name__} takes C-contiguous arrays")
        codes = (f"{k[0].kind}{k[0].itemsize}d{k[1]}" for k in kinds if k)
        name = f"{function.__name__} {''.join(codes)}"

        def signature() -> tuple[Any, ...]:
            return tuple(array_type(*kind) if kind else numba.types.intp for kind in kinds)

        return compiled(function, name, signature)(*given)

    return cast(F, call)


def _compile(
    template: Callable[..., Any], name: str, signature: tuple[Any, ...], parts: dict[str, Any]
) -> Callable[..., Any]:
    if numba.config.DISABLE_JIT:
        raise RlslabError(
            "NUMBA_DISABLE_JIT is set, but rlslab's kernels run only as compiled code. Unset it."
        )
    # Numba's cache misses with closures and overlooks changes in other files. A copy of the
    # function whose name holds a digest of all the kernels' source has neither fault. With the
    # processor in the name too, two kinds of node that compile at once never pick the same file.
    function = types.FunctionType(template.__code__, {**template.__globals__, **parts})
    function.__qualname__ = f"{name.replace(' ', '_')}_{_source_digest()}_{target_digest()}"
    dispatcher = numba.njit(function, nogil=True, **_OPTIONS)
    _cache_somewhere(dispatcher)
    if cached := _load_without_compiler(dispatcher, signature):
        return cached
    with event.install_listener("numba:compile", _Announcer(name, dispatcher)):
        try:
            return dispatcher.compile(signature)
        except (OSError, EOFError, pickle.UnpicklingError):
            # The cache is damaged or cannot be written, which must not stop the work.
            with contextlib.suppress(OSError):
                dispatcher._cache.flush()
            dispatcher._cache.disable()
            return dispatcher.compile(signature)


def _cache_somewhere(dispatcher: Any) -> None:
    try:
        dispatcher.enable_caching()
    except RuntimeError:
        # Neither the package nor the user's cache folder is writable: compile each time.
        return


def _load_without_compiler(dispatcher: Any, signature: Any) -> Callable[..., Any] | None:
    """Numba would first load its whole compiler, which takes a quarter of a short command."""
    # Whatever goes wrong here is left to the ordinary way.
    with contextlib.suppress(Exception), global_compiler_lock:
        rtsys.initialize(dispatcher.targetctx)
        if found := dispatcher._cache._load_overload(signature, dispatcher.targetctx):
            return found.entry_point
    return None


@functools.cache
def _source_digest() -> str:
    sources = (path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
    return hashlib.sha256(b"".join(sources)).hexdigest()[:10]


class _Announcer(event.Listener):
    def __init__(self, name: str, dispatcher: Any) -> None:
        self.name = name
        self.dispatcher = dispatcher
        self.started = 0.0

    def on_start(self, happened: Any) -> None:
        self._tell(happened, None)
        if happened.data["dispatcher"] is self.dispatcher:
            self.started = time.perf_counter()

    def on_end(self, happened: Any) -> None:
        self._tell(happened, time.perf_counter() - self.started)

    def _tell(self, happened: Any, seconds: float | None) -> None:
        if happened.data["dispatcher"] is self.dispatcher:
            for listener in _listeners:
                listener(self.name, seconds)
