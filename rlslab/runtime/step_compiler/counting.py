"""A Numba pipeline that counts references to arrays without atomic instructions.

Those take a quarter of a small step's time, and are not needed: each array in a plugin's loop,
the wrappers of its arguments included, belongs to one call and so to one thread.
"""

from typing import Any

from llvmlite import binding
from numba.core import codegen, compiler

# The count is the first word of what Numba keeps for an array, and a constant array has none.
_COUNTING = """
declare void @NRT_MemInfo_call_dtor(ptr)

define void @NRT_incref(ptr %memory) alwaysinline {
  %is_constant = icmp eq ptr %memory, null
  br i1 %is_constant, label %done, label %count
count:
  %before = load i64, ptr %memory
  %after = add i64 %before, 1
  store i64 %after, ptr %memory
  br label %done
done:
  ret void
}

define void @NRT_decref(ptr %memory) alwaysinline {
  %is_constant = icmp eq ptr %memory, null
  br i1 %is_constant, label %done, label %count
count:
  %before = load i64, ptr %memory
  %after = sub i64 %before, 1
  store i64 %after, ptr %memory
  %is_last = icmp eq i64 %after, 0
  br i1 %is_last, label %free, label %done
free:
  call void @NRT_MemInfo_call_dtor(ptr %memory)
  br label %done
done:
  ret void
}
"""


class _Library(codegen.JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        module, counting = self._final_module, binding.parse_assembly(_COUNTING)
        counting.triple, counting.data_layout = module.triple, module.data_layout
        module.link_in(counting)
        # No other code may come to use these, or the functions that have them pasted in.
        for function in module.functions:
            is_shared = function.linkage == binding.Linkage.linkonce_odr
            if is_shared or function.name in ("NRT_incref", "NRT_decref"):
                function.linkage = binding.Linkage.internal
        super()._optimize_final_module()


class PlainCounting(compiler.Compiler):
    def define_pipelines(self) -> list[Any]:
        state = self.state
        state.library = _Library(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        return super().define_pipelines()
