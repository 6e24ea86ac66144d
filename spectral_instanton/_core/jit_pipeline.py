"""numba's compiler, with fewer passes of LLVM than its own pipeline makes.

numba optimises every function three times, mostly to remove reference counts, and makes machine code of it even if it
is only ever inlined. We count no references, so one pass gives as fast a loop in much less time. These classes
override methods that are not public; tests/core/test_jit.py shows whether they suit another release of numba.
"""

import functools
from typing import Any

from llvmlite import binding
from numba import types
from numba.core import cgutils
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_machinery import register_pass
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering, NopythonRewrites


class _OptimisedOnce(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._final_module.data_layout

    def _optimize_final_module(self) -> None:
        passes, builder = self.codegen._module_pass_manager()  # noqa: SLF001
        passes.run(self._final_module, builder)


class _OnlyLinked(_OptimisedOnce):
    def _optimize_final_module(self) -> None:
        """Just enough to spare each caller the same tidying."""
        passes = binding.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_instruction_combine_pass()
        passes.add_simplify_cfg_pass()
        passes.run(self._final_module, self.codegen._pass_builder())  # noqa: SLF001

    def _finalize_final_module(self) -> None:
        self._finalized = True


def _field(builder: Any, context: Any, kind: Any, value: Any, name: str) -> Any:
    return context.data_model_manager[kind].get(builder, value, name)


def _view(context: Any, builder: Any, signature: Any, array: Any, index: Any) -> Any:
    """array[i] or array[start:stop] of a contiguous array, as Python means them."""
    kind, index_kind = signature.args
    whole = {name: _field(builder, context, kind, array, name) for name in ("data", "itemsize", "shape", "strides")}
    length, *shape = cgutils.unpack_tuple(builder, whole["shape"])
    strides = cgutils.unpack_tuple(builder, whole["strides"])
    zero = length.type(0)

    def from_either_end(place: Any) -> Any:
        return builder.select(builder.icmp_signed("<", place, zero), builder.add(place, length), place)

    def clipped(place: Any, lowest: Any) -> Any:
        place = builder.select(builder.icmp_signed("<", place, lowest), lowest, place)
        return builder.select(builder.icmp_signed(">", place, length), length, place)

    row = functools.reduce(builder.mul, shape, length.type(1))
    if isinstance(index_kind, types.Integer):
        start = context.cast(builder, index, index_kind, types.intp)
        start = from_either_end(start) if index_kind.signed else start
        if context.enable_boundscheck:
            cgutils.do_boundscheck(context, builder, start, length, 0)
        size = row
        strides = strides[1:]
    else:
        start = clipped(from_either_end(_field(builder, context, index_kind, index, "start")), zero)
        stop = clipped(from_either_end(_field(builder, context, index_kind, index, "stop")), start)
        shape = [builder.sub(stop, start), *shape]
        size = builder.mul(shape[0], row)
    members = {
        "data": builder.gep(whole["data"], [builder.mul(start, row)]),
        "nitems": size,
        "itemsize": whole["itemsize"],
        "shape": cgutils.pack_array(builder, shape),
        "strides": cgutils.pack_array(builder, strides),
    }
    model = context.data_model_manager[signature.return_type]
    view = model.get_value_type()(None)
    for name, value in members.items():
        view = model.set(builder, view, value, name)
    return view


class _ShortLower(Lower):
    """From numba's typed instructions to those of LLVM."""

    def setup_function(self, description: Any) -> None:
        """Inlined into the wrapper through which Python calls it, a function would be compiled twice."""
        super().setup_function(description)
        if not description.inline:
            self.function.attributes.add("noinline")

    def lower_getitem(self, result_kind: Any, expression: Any, array: Any, index: Any, signature: Any) -> Any:
        """numba's own code for a view allows for any steps and strides, and is three times as long."""
        kind, index_kind = signature.args
        is_view = all(isinstance(one, types.Array) and one.layout == "C" for one in (kind, signature.return_type))
        if not (
            is_view and (isinstance(index_kind, types.Integer) or types.unliteral(index_kind) == types.slice2_type)
        ):
            return super().lower_getitem(result_kind, expression, array, index, signature)
        place = self.context.cast(self.builder, self.loadvar(index.name), self.typeof(index.name), index_kind)
        view = _view(self.context, self.builder, signature, self.loadvar(array.name), place)
        return self.context.cast(self.builder, view, signature.return_type, result_kind)


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(NativeLowering):
    _name = "spectral_instanton_lowering"
    lowering_class = _ShortLower


class _Pipeline(Compiler):
    def define_pipelines(self) -> Any:
        (pipeline,) = super().define_pipelines()
        # The rewrites fuse expressions of whole arrays, which would allocate.
        kept = [(step, text) for step, text in pipeline.passes if step is not NopythonRewrites]
        pipeline.passes = [(_Lowering if step is NativeLowering else step, text) for step, text in kept]
        pipeline.finalize()
        return [pipeline]


class ToMachineCode(_Pipeline):
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _OptimisedOnce(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


class ForInlining(_Pipeline):
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _OnlyLinked(self.state.targetctx.codegen(), function.__qualname__)
        self.state.flags.no_compile = True
        return super().compile_extra(function)
