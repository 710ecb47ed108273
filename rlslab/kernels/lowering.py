"""A Numba pipeline that leaves loops as they are written.

The kernels' loops are short and already in packs. Unrolling or vectorising them further makes
them slower to run and much slower to compile, and so does turning them into calls of memset or
memcpy, whose stores the processor cannot forward to the loads that follow.
"""

from typing import Any

from numba.core import compiler, compiler_machinery, lowering, typed_passes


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
    def define_pipelines(self) -> list[Any]:
        pipeline = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.passes = [
            (_LoweringPass if step is typed_passes.NativeLowering else step, description)
            for step, description in pipeline.passes
        ]
        pipeline.finalize()
        return [pipeline]
