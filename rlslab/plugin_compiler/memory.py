"""A Numba pipeline that makes temporary arrays cheap. They take half of a small step's time.

Each array in a plugin's loop, the wrappers of its arguments included, belongs to one call and so to
one thread. So references are counted without atomic instructions, and an array that is no longer
used waits in that thread's pool for the next one of its size.

Numba frees nothing when code raises an exception. So the pool also lists all that the call has
allocated, and the call keeps no references to its arguments.
"""

import ctypes
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from llvmlite import binding
from numba import types
from numba.core import cgutils, codegen, compiler
from numba.core.runtime import _nrt_python
from numba.extending import intrinsic

LARGEST_POOLED = 8192
"""In bytes. A larger array takes much longer to fill than to allocate."""
_MOST_LISTED = 1 << 14
_ALLOCATORS = {
    "NRT_MemInfo_alloc_aligned": "i64 %size, i32 %alignment",
    "NRT_MemInfo_alloc_dtor": "i64 %size, ptr %destructor",
    "NRT_MemInfo_new_varsize": "i64 %size",
    "NRT_MemInfo_new_varsize_dtor": "i64 %size, ptr %destructor",
}
"""Numba's, for arrays, the state and lists, with their parameters."""

# %Memory is Numba's record of an array. Its count is absent for a constant array, and links the
# waiting arrays of one size. Its destructor's argument is free for the pool while it has none.
_RUNTIME = f"""
%Memory = type {{ i64, ptr, ptr, ptr, i64 }}  ; count, destructor, its argument, data, size
%Pool = type {{ [{LARGEST_POOLED + 1} x ptr], i64, [{_MOST_LISTED} x ptr] }}  ; waiting, count, all
@rlslab_pool_key = external global i8
declare ptr @PyThread_tss_get(ptr)
declare void @NRT_MemInfo_call_dtor(ptr)

define internal void @strike(ptr %memory) {{
start:
  %pool = call ptr @PyThread_tss_get(ptr @rlslab_pool_key)
  %count_at = getelementptr %Pool, ptr %pool, i32 0, i32 1
  %count = load i64, ptr %count_at
  br label %next
next:
  %left = phi i64 [%count, %start], [%i, %look]
  %is_absent = icmp eq i64 %left, 0
  br i1 %is_absent, label %done, label %look
look:
  %i = sub i64 %left, 1
  %place = getelementptr %Pool, ptr %pool, i32 0, i32 2, i64 %i
  %listed = load ptr, ptr %place
  %is_found = icmp eq ptr %listed, %memory
  br i1 %is_found, label %remove, label %next
remove:
  %fewer = sub i64 %count, 1
  %last_at = getelementptr %Pool, ptr %pool, i32 0, i32 2, i64 %fewer
  %last = load ptr, ptr %last_at
  store ptr %last, ptr %place
  store i64 %fewer, ptr %count_at
  br label %done
done:
  ret void
}}

define ptr @rlslab_allocate(i64 %size, i32 %alignment) {{
  %is_small = icmp ule i64 %size, {LARGEST_POOLED}
  br i1 %is_small, label %look, label %plain
look:
  %pool = call ptr @PyThread_tss_get(ptr @rlslab_pool_key)
  %list = getelementptr ptr, ptr %pool, i64 %size
  %first = load ptr, ptr %list
  %is_empty = icmp eq ptr %first, null
  br i1 %is_empty, label %new, label %reuse
reuse:
  %second = load ptr, ptr %first
  store ptr %second, ptr %list
  store i64 1, ptr %first
  ret ptr %first
new:
  %memory = call ptr @listed_NRT_MemInfo_alloc_aligned(i64 %size, i32 %alignment)
  %has_failed = icmp eq ptr %memory, null
  br i1 %has_failed, label %plain, label %mark
mark:
  %home = getelementptr %Memory, ptr %memory, i32 0, i32 2
  store ptr %list, ptr %home
  ret ptr %memory
plain:
  %unpooled = call ptr @listed_NRT_MemInfo_alloc_aligned(i64 %size, i32 %alignment)
  ret ptr %unpooled
}}

define internal void @release(ptr %memory) noinline {{
  %destructor_at = getelementptr %Memory, ptr %memory, i32 0, i32 1
  %destructor = load ptr, ptr %destructor_at
  %home = getelementptr %Memory, ptr %memory, i32 0, i32 2
  %list = load ptr, ptr %home
  %is_plain = icmp eq ptr %destructor, null
  %has_list = icmp ne ptr %list, null
  %is_pooled = and i1 %is_plain, %has_list
  br i1 %is_pooled, label %keep, label %free
keep:
  %first = load ptr, ptr %list
  store ptr %first, ptr %memory
  store ptr %memory, ptr %list
  ret void
free:
  call void @strike(ptr %memory)
  call void @NRT_MemInfo_call_dtor(ptr %memory)
  ret void
}}

define ptr @NRT_MemInfo_data_fast(ptr %memory) alwaysinline {{
  %data_at = getelementptr %Memory, ptr %memory, i32 0, i32 3
  %data = load ptr, ptr %data_at
  ret ptr %data
}}

define void @NRT_incref(ptr %memory) alwaysinline {{
  %is_constant = icmp eq ptr %memory, null
  br i1 %is_constant, label %done, label %count
count:
  %before = load i64, ptr %memory
  %after = add i64 %before, 1
  store i64 %after, ptr %memory
  br label %done
done:
  ret void
}}

define void @NRT_decref(ptr %memory) alwaysinline {{
  %is_constant = icmp eq ptr %memory, null
  br i1 %is_constant, label %done, label %count
count:
  %before = load i64, ptr %memory
  %after = sub i64 %before, 1
  store i64 %after, ptr %memory
  %is_last = icmp eq i64 %after, 0
  br i1 %is_last, label %free, label %done
free:
  call void @release(ptr %memory)
  br label %done
done:
  ret void
}}
"""
_LISTING = """
declare ptr @{name}({parameters})
define ptr @listed_{name}({parameters}) {{
  %memory = call ptr @{name}({parameters})
  %pool = call ptr @PyThread_tss_get(ptr @rlslab_pool_key)
  %count_at = getelementptr %Pool, ptr %pool, i32 0, i32 1
  %count = load i64, ptr %count_at
  %has_room = icmp ult i64 %count, {most}
  %exists = icmp ne ptr %memory, null
  %is_listed = and i1 %has_room, %exists
  br i1 %is_listed, label %add, label %done
add:
  %place = getelementptr %Pool, ptr %pool, i32 0, i32 2, i64 %count
  store ptr %memory, ptr %place
  %more = add i64 %count, 1
  store i64 %more, ptr %count_at
  br label %done
done:
  ret ptr %memory
}}
"""
for _name, _parameters in _ALLOCATORS.items():
    _RUNTIME += _LISTING.format(name=_name, parameters=_parameters, most=_MOST_LISTED)
_RENAMED = {name: f"listed_{name}" for name in _ALLOCATORS}
_RENAMED["NRT_MemInfo_alloc_aligned"] = "rlslab_allocate"

_ADDRESS = ctypes.c_void_p
_free = ctypes.PYFUNCTYPE(None, _ADDRESS)(_nrt_python.c_helpers["MemInfo_call_dtor"])
_POOL_KEY = _ADDRESS(ctypes.PYFUNCTYPE(_ADDRESS)(("PyThread_tss_alloc", ctypes.pythonapi))())
ctypes.pythonapi.PyThread_tss_create(_POOL_KEY)
binding.add_symbol("rlslab_pool_key", _POOL_KEY.value)


@contextmanager
def pool(has_returned: Callable[[], bool]) -> Iterator[None]:
    """For one call of code from `CheapArrays`. What that returns never joins a pool."""
    whole = np.empty(LARGEST_POOLED + 2 + _MOST_LISTED, np.uintp)
    whole[: LARGEST_POOLED + 2] = 0
    lists, listed = whole[: LARGEST_POOLED + 1], whole[LARGEST_POOLED + 1 :]
    if ctypes.pythonapi.PyThread_tss_set(_POOL_KEY, _ADDRESS(whole.ctypes.data)):
        raise MemoryError
    try:
        yield
    finally:
        if has_returned():
            for memory in lists[lists != 0].tolist():
                while memory:
                    waiting, memory = memory, _ADDRESS.from_address(memory).value
                    _free(waiting)
        else:
            for memory in listed[1 : 1 + int(listed[0])].tolist():
                # Without its argument, a destructor leaves alone the items, which are listed too.
                (_ADDRESS * 3).from_address(memory)[2] = None
                _free(memory)


@intrinsic
def borrowed(typing: Any, values: Any) -> Any:
    """Nested tuples whose arrays count no references. The caller keeps them alive."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        def bare(kind: Any, value: Any) -> Any:
            if isinstance(kind, types.BaseTuple):
                items = map(bare, kind, cgutils.unpack_tuple(builder, value, len(kind)))
                return context.make_tuple(builder, kind, list(items))
            if not isinstance(kind, types.Array):
                return value
            array = context.make_array(kind)(context, builder, value)
            array.meminfo = cgutils.get_null_value(array.meminfo.type)
            return array._getvalue()

        return bare(values, args[0])

    return values(values), emit


class _Library(codegen.JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        module, runtime = self._final_module, binding.parse_assembly(_RUNTIME)
        runtime.triple, runtime.data_layout = module.triple, module.data_layout
        for function in module.functions:
            if function.name in _RENAMED:
                function.name = _RENAMED[function.name]
        ours = {function.name for function in runtime.functions if not function.is_declaration}
        module.link_in(runtime)
        # No other code may come to use these, or the functions that have them pasted in.
        # LLVM's loader binds later code even to an internal function, if it has the same name.
        for function in module.functions:
            if function.linkage == binding.Linkage.linkonce_odr or function.name in ours:
                function.linkage = binding.Linkage.internal
                function.name = f"pooled_{function.name}"
        super()._optimize_final_module()


class CheapArrays(compiler.Compiler):
    def define_pipelines(self) -> list[Any]:
        state = self.state
        state.library = _Library(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        return super().define_pipelines()
