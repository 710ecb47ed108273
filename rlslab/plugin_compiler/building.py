"""From a translated plugin to the machine code of its loop."""

import copy
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import FunctionType
from typing import Any

import numba
import numpy as np
from numba.core import compiler, compiler_machinery, ir, ir_utils, typed_passes, untyped_passes
from numba.core.compiler_lock import global_compiler_lock

from rlslab.kernels.compiler import announced
from rlslab.plugin_compiler import cache, loop
from rlslab.plugin_compiler.audit import Audit
from rlslab.plugin_compiler.memory import CheapArrays
from rlslab.plugin_compiler.obstacle import Obstacle, obstacle_at, reason_of
from rlslab.plugin_compiler.reading import digest, place_of, positional
from rlslab.plugin_compiler.state import DTYPES, Kind, Kinds, state_type, wanted_kinds
from rlslab.plugin_compiler.translation import Routine, Translation

_REPORTED_AXES = {"theta": (1,), "P": (2,), "signal": (0,), "stderr": (0, 1)}


@dataclass(frozen=True)
class Loop:
    key: str
    advance: Callable[..., Any]
    """`loop.advance`. It checks no types, releases the interpreter lock, and needs a `pool`."""
    kinds: Kinds
    """The state's fields once `step` has set them, which may be more and wider than at first."""


_built: dict[str, Loop | str] = {}


def build(translation: Translation, kinds: Kinds, given: Mapping[str, np.ndarray]) -> Loop:
    """The loop for a state that starts with these `kinds`, and for one trial's `given` arrays."""
    own = numba.typeof(tuple(translation.values.values()))
    forms = [(name, array.dtype.name, array.ndim) for name, array in given.items()]
    key = digest(
        [
            translation.facts,
            translation.step_arguments,
            str(own),
            sorted(kinds.items()),
            forms,
            cache.platform(),
        ]
    )
    if key not in _built:
        with global_compiler_lock:
            if key not in _built:
                found = cache.load(key) or _compile(translation, own, kinds, given, key)
                _built[key] = (
                    found if isinstance(found, str) else Loop(key, found[0].entry_point, found[1])
                )
    built = _built[key]
    if isinstance(built, str):
        raise Obstacle(built)
    return built


def _compile(
    translation: Translation, own: Any, kinds: Kinds, given: Mapping[str, np.ndarray], key: str
) -> cache.Entry:
    found: cache.Entry
    with announced(type(translation.estimator).__name__), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            found = _widening(translation, own, kinds, given, key)
        except Obstacle as obstacle:
            found = str(obstacle)
    cache.store(key, found)
    return found


def _widening(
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
                first = place_of(translation.step.function), error
                place, cause = attempt.failures[0] if attempt.failures else first
                raise obstacle_at(place, reason_of(cause)) from None
        kinds = {**kinds, **wanted_kinds}
    for name, place in translation.tested.items():
        if (name in kinds) != (name in translation.fields):
            raise obstacle_at(place, f"let start give state.{name} a value")
    return result, kinds


def _refuse_odd_fields(translation: Translation, kinds: Kinds) -> None:
    for name, kind in kinds.items():
        place = translation.assigned.get(name, place_of(translation.step.function))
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
        self.failures: list[tuple[Any, Exception]] = []
        """With their places in the plugin, the innermost first."""
        self._compiled: dict[Routine, Any] = {}

    def compile(
        self, translation: Translation, own: Any, kinds: Kinds, given: Mapping[str, np.ndarray]
    ) -> Any:
        take = loop.calling(self.compiled(translation.step), translation.step_arguments, given)
        skip = loop.calling(self.compiled(translation.skip), translation.skip_arguments, given)
        parts = {
            "STATE": state_type(kinds),
            "skip": numba.njit(self._renamed(skip, "skip"), **_INNER),
            "take": numba.njit(self._renamed(take, "take"), **_INNER),
        }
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
            self._compiled[routine] = numba.njit(
                function, pipeline_class=_FromRoutine, boundscheck=True, **_INNER
            )
        return self._compiled[routine]

    def _renamed(self, function: Any, name: str, parts: Mapping[str, Any] | None = None) -> Any:
        names = {**function.__globals__, **parts} if parts else function.__globals__
        twin = FunctionType(positional(function).__code__, names, name, None, function.__closure__)
        twin.__module__, twin.__qualname__ = __name__, f"{name}_{self.tag}"
        return twin


_INNER = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class _TakeRoutine(untyped_passes.TranslateByteCode):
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
        unwanted = (typed_passes.NopythonRewrites, untyped_passes.InlineClosureLikes)
        pipeline.passes = [each for each in pipeline.passes if each[0] not in unwanted]
        pipeline.add_pass_after(Audit, typed_passes.NopythonTypeInference)
        pipeline.finalize()
        return [pipeline]

    def compile_extra(self, function: Any) -> Any:
        try:
            return super().compile_extra(function)
        except Exception as error:
            place, own = getattr(error, "loc", None), place_of(function)
            is_here = place is not None and place.filename == own.filename
            function.origin[0].failures.append((place if is_here else own, error))
            raise
