"""From a translated plugin to the machine code of its loop, which is kept between processes."""

import copy
import functools
import pickle
import secrets
import sys
import warnings
import zlib
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from types import FunctionType
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.core import caching, compiler, compiler_machinery, ir, ir_utils, serialize
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys
from numba.core.typed_passes import NopythonRewrites, NopythonTypeInference
from numba.core.untyped_passes import InlineClosureLikes, TranslateByteCode

from rlslab.kernels.compiler import announced, target_digest
from rlslab.plugin_compiler import loop
from rlslab.plugin_compiler.audit import Audit
from rlslab.plugin_compiler.memory import CheapArrays
from rlslab.plugin_compiler.obstacle import Obstacle, obstacle_at, obstacle_in
from rlslab.plugin_compiler.reading import digest, positional
from rlslab.plugin_compiler.state import DTYPES, Kind, Kinds, state_type, wanted_kinds
from rlslab.plugin_compiler.translation import Routine, Translation

MOST_FILES = 200
_INNER = {"boundscheck": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_REPORTED_AXES = {"theta": (1,), "P": (2,), "signal": (0,), "stderr": (0, 1)}


class Loop(NamedTuple):
    key: str
    advance: Callable[..., Any]
    """`loop.advance`. It checks no types, releases the interpreter lock, and needs a `pool`."""
    kinds: Kinds
    """The state's fields once `step` has set them, which may be more and wider than at first."""


Entry = tuple[Any, Kinds] | str
"""Numba's `CompileResult` with the state's fields, or the text of an obstacle."""

_built: dict[str, Entry] = {}


def build(translation: Translation, kinds: Kinds, given: Mapping[str, np.ndarray]) -> Loop:
    """The loop for a state that starts with these `kinds`, and for one trial's `given` arrays."""
    own = numba.typeof(tuple(translation.values.values()))
    forms = [(name, array.dtype.name, array.ndim) for name, array in given.items()]
    key = digest([_platform(), translation.facts, str(own), sorted(kinds.items()), forms])
    with global_compiler_lock:
        entry = _built.get(key) or _load(key)
        if entry is None:
            name = type(translation.estimator).__name__
            with announced(name), warnings.catch_warnings(action="ignore"):
                try:
                    entry = _compile(translation, own, kinds, given, key)
                except Obstacle as obstacle:
                    entry = str(obstacle)
            _store(key, entry)
        _built[key] = entry
    if isinstance(entry, str):
        raise Obstacle(entry)
    return Loop(key, entry[0].entry_point, entry[1])


def _compile(
    translation: Translation, own: Any, kinds: Kinds, given: Mapping[str, np.ndarray], key: str
) -> tuple[Any, Kinds]:
    """Try again for as long as the typing finds fields to add or to widen."""
    while True:
        kinds = dict(sorted(kinds.items()))
        _refuse_odd_fields(translation, kinds)
        attempt = _Attempt(digest([key, list(kinds.items())]))
        wanted_kinds.clear()
        try:
            result = attempt.compile(translation, own, kinds, given)
            break
        except (MemoryError, OSError):
            raise
        except Exception as error:
            # Numba raises errors of many kinds for code that it cannot compile.
            if wanted_kinds.items() <= kinds.items():
                raise attempt.obstacle or obstacle_in(translation.function, error) from None
        kinds = {**kinds, **wanted_kinds}
    for name, place in translation.tested.items():
        if (name in kinds) != (name in translation.fields):
            raise obstacle_at(place, f"let start give state.{name} a value")
    return result, kinds


def _refuse_odd_fields(translation: Translation, kinds: Kinds) -> None:
    for name, kind in kinds.items():
        place = translation.place_of(name)
        if kind.dtype not in DTYPES:
            raise obstacle_at(place, f"state.{name} holds numbers of type {kind.dtype}")
        if not name.isidentifier() or kind.axes not in _REPORTED_AXES.get(name, (kind.axes,)):
            raise obstacle_at(place, f"state.{name} cannot be compiled with {kind.axes} axes")


class _Attempt:
    """The functions of one attempt to compile, whose names all end in `tag`.

    Numba links machine code by name, also code that another process compiled.
    """

    def __init__(self, tag: str) -> None:
        self.tag = tag
        self.obstacle: Obstacle | None = None
        """That of the innermost routine which has failed."""
        self._compiled: dict[Routine, Any] = {}

    def compile(
        self, translation: Translation, own: Any, kinds: Kinds, given: Mapping[str, np.ndarray]
    ) -> Any:
        hooks = {k: (self.compiled(hook), names) for k, (hook, names) in translation.hooks.items()}
        parts = {**loop.written_out(kinds, given, hooks), "STATE": state_type(kinds)}
        advance = numba.njit(
            self._renamed(loop.advance, "advance", parts),
            nogil=True,
            no_cfunc_wrapper=True,
            pipeline_class=CheapArrays,
        )
        fields = numba.types.Tuple([Kind(*kind[:2]).in_numba() for kind in kinds.values()])
        signature = loop.argument_types(own, fields, given, given["y"].dtype)
        advance.compile(signature)
        return advance.overloads[signature]

    def compiled(self, routine: Routine) -> Any:
        if routine not in self._compiled:
            function: Any = self._renamed(routine.function, f"routine{len(self._compiled)}")
            function.origin = self, routine
            self._compiled[routine] = numba.njit(function, pipeline_class=_FromRoutine, **_INNER)
        return self._compiled[routine]

    def _renamed(self, function: Any, name: str, parts: Mapping[str, Any] | None = None) -> Any:
        names = {**function.__globals__, **parts} if parts else function.__globals__
        twin = FunctionType(positional(function).__code__, names, name, None, function.__closure__)
        twin.__module__, twin.__qualname__ = __name__, f"{name}_{self.tag}"
        return twin


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class _TakeRoutine(TranslateByteCode):
    _name = "rlslab_take_routine"

    def run_pass(self, state: Any) -> bool:
        attempt, routine = state.func_id.func.origin
        form, blocks = routine.form, {}
        for label, statements in sorted(routine.blocks.items()):
            block = blocks[label] = ir.Block(form.blocks[label].scope, form.blocks[label].loc)
            # Later passes change the statements in place.
            block.body = [copy.deepcopy(statement) for statement in statements]
            for assignment in block.find_insts(ir.Assign):
                value = assignment.value
                if isinstance(value, ir.Global) and isinstance(value.value, Routine):
                    value.value = attempt.compiled(value.value)
        definitions = ir_utils.build_definitions(blocks)
        state.func_ir = ir.FunctionIR(
            blocks, False, state.func_id, form.loc, definitions, form.arg_count, form.arg_names
        )
        return True


class _FromRoutine(compiler.CompilerBase):
    """Numba's pipeline, from a routine's statements in place of the function's bytecode."""

    def define_pipelines(self) -> list[Any]:
        pipeline = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.passes[0] = _TakeRoutine, "take the translated statements"
        # Merging array expressions would change their types, and put them off past later writes.
        unwanted = (NopythonRewrites, InlineClosureLikes)
        pipeline.passes = [each for each in pipeline.passes if each[0] not in unwanted]
        pipeline.add_pass_after(Audit, NopythonTypeInference)
        pipeline.finalize()
        return [pipeline]

    def compile_extra(self, function: Any) -> Any:
        try:
            return super().compile_extra(function)
        except Exception as error:
            attempt, routine = function.origin
            attempt.obstacle = attempt.obstacle or obstacle_in(routine.function, error)
            raise


# A file holds one entry, is named after all that decides it, and appears in one step. So processes
# that compile at once, on whatever processors, cannot spoil each other's work.


@functools.cache
def _platform() -> str:
    """What decides the machine code, besides the plugin."""
    sources = [path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))]
    return digest([sources, target_digest(), sys.version, np.__version__])


def _path(key: str) -> Path:
    """Beside the built-in kernels. Raises a `RuntimeError` if no folder can be written."""
    return Path(caching.FunctionCache(_path).cache_path, f"plugin-{key}.loop")


def _load(key: str) -> Entry | None:
    try:
        # The checksum of zlib finds any damage.
        entry = pickle.loads(zlib.decompress(_path(key).read_bytes()))
    except (OSError, RuntimeError, zlib.error):
        return None
    if isinstance(entry, str):
        return entry
    context = cpu_target.target_context
    context.refresh()
    rtsys.initialize(context)
    return compiler.CompileResult._rebuild(context, *entry[0]), entry[1]


def _store(key: str, entry: Entry) -> None:
    if not isinstance(entry, str):
        if entry[0].library.has_dynamic_globals:
            # The code holds the address of a large array, which no other process shares.
            return
        entry = entry[0]._reduce(), entry[1]
    with suppress(OSError, RuntimeError):
        path = _path(key)
        temporary = path.with_suffix(f".{secrets.token_hex(4)}.tmp")
        temporary.write_bytes(zlib.compress(serialize.dumps(entry)))
        temporary.replace(path)
        # Every edit of a plugin leaves a file behind.
        files = sorted(path.parent.glob("plugin-*"), key=lambda file: file.stat().st_mtime)
        for file in files[:-MOST_FILES]:
            file.unlink()
