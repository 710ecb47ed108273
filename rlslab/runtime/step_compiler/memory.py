"""A Numba pipeline that makes temporary arrays cheap. They take half of a small step's time.

Each array in a plugin's loop, the wrappers of its arguments included, belongs to one call and so to
one thread. So references are counted without atomic instructions, and an array that is no longer
used waits in that thread's pool for the next one of its size.
"""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from llvmlite import binding
from numba.core import codegen, compiler
from numba.core.runtime import _nrt_python

LARGEST_POOLED = 8192
"""In bytes. A larger array takes much longer to fill than to allocate."""

# %Memory is Numba's record of an array. Its count is absent for a constant array, and links the
# waiting arrays of one size. Its destructor's argument is free for the pool while it has none.
_RUNTIME = f"""
%Memory = type {{ i64, ptr, ptr, ptr, i64 }}  ; count, destructor, its argument, data, size
@rlslab_pool_key = external global i8
declare ptr @PyThread_tss_get(ptr)
declare ptr @NRT_MemInfo_alloc_aligned(i64, i32)
declare void @NRT_MemInfo_call_dtor(ptr)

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
  %memory = call ptr @NRT_MemInfo_alloc_aligned(i64 %size, i32 %alignment)
  %has_failed = icmp eq ptr %memory, null
  br i1 %has_failed, label %plain, label %mark
mark:
  %home = getelementptr %Memory, ptr %memory, i32 0, i32 2
  store ptr %list, ptr %home
  ret ptr %memory
plain:
  %unpooled = call ptr @NRT_MemInfo_alloc_aligned(i64 %size, i32 %alignment)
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
_DEFINED = ("rlslab_allocate", "NRT_MemInfo_data_fast", "NRT_incref", "NRT_decref")

_ADDRESS = ctypes.c_void_p
_free = ctypes.PYFUNCTYPE(None, _ADDRESS)(_nrt_python.c_helpers["MemInfo_call_dtor"])
_POOL_KEY = _ADDRESS(ctypes.PYFUNCTYPE(_ADDRESS)(("PyThread_tss_alloc", ctypes.pythonapi))())
ctypes.pythonapi.PyThread_tss_create(_POOL_KEY)
binding.add_symbol("rlslab_pool_key", _POOL_KEY.value)


@contextmanager
def pool() -> Iterator[None]:
    """Code from `CheapArrays` runs only within this. What it returns never joins a pool."""
    lists = np.zeros(LARGEST_POOLED + 1, np.uintp)
    if ctypes.pythonapi.PyThread_tss_set(_POOL_KEY, _ADDRESS(lists.ctypes.data)):
        raise MemoryError
    try:
        yield
    finally:
        for memory in lists[lists != 0].tolist():
            while memory:
                waiting, memory = memory, _ADDRESS.from_address(memory).value
                _free(waiting)


class _Library(codegen.JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        module, runtime = self._final_module, binding.parse_assembly(_RUNTIME)
        runtime.triple, runtime.data_layout = module.triple, module.data_layout
        module.get_function("NRT_MemInfo_alloc_aligned").name = "rlslab_allocate"
        module.link_in(runtime)
        # No other code may come to use these, or the functions that have them pasted in.
        for function in module.functions:
            if function.linkage == binding.Linkage.linkonce_odr or function.name in _DEFINED:
                function.linkage = binding.Linkage.internal
        super()._optimize_final_module()


class CheapArrays(compiler.Compiler):
    def define_pipelines(self) -> list[Any]:
        state = self.state
        state.library = _Library(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        return super().define_pipelines()
