"""Machine code for four loops over a traced function g: g, g′·v, g′ᵀ·w and (g″·w)·v.

The graph is handed to numba's LLVM directly. Going through Python source would add type inference, which
takes minutes for a large system and has nothing to infer.
"""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from .._core.jit import VECTOR_FLAGS
from .graph import LEAVES, Graph, Node
from .overflow import without_overflow
from .tracing import Trace

KERNELS = ("value", "tangent", "adjoint", "hessian")
_ARRAYS = ("source", "target", "base", "weight", "parameter")
_REAL = ir.DoubleType()
_INDEX = ir.IntType(64)
_SIGNATURE = ir.FunctionType(ir.VoidType(), [_REAL.as_pointer()] * len(_ARRAYS) + [_INDEX] * 2)
# LLVM's time grows faster than the length of a function, so long ones are cut into parts of about this many nodes.
_PART = 150


def _derivatives(trace: Trace) -> tuple[Graph, dict[str, tuple[list[Node], int]]]:
    """For each kernel, its results and the number of values in a row of its source."""
    graph = Graph()
    inputs = trace.inputs
    outputs = len(trace.outputs)
    u, v, w = ([graph.leaf(name, i) for i in range(max(inputs, outputs))] for name in ("base", "source", "weight"))
    value = graph.copy_from(
        trace.graph,
        trace.outputs,
        {node: u[operation[1]] for node, operation in enumerate(trace.graph.operations) if operation[0] == "source"},
    )
    along_v = dict(zip(u, v, strict=True))
    return graph, {
        "value": (graph.copy_from(trace.graph, trace.outputs, {}), inputs),
        "tangent": (graph.tangent(value, along_v), inputs),
        "adjoint": (graph.adjoint(value, v[:outputs], u[:inputs]), outputs),
        "hessian": (graph.tangent(graph.adjoint(value, w[:outputs], u[:inputs]), along_v), inputs),
    }


def _parts(graph: Graph, results: Sequence[Node]) -> Iterator[range]:
    """Stretches of the results. One ends when it has grown by `_PART` nodes, or doubled, since its first."""
    start = 0
    first = 0
    nodes: set[Node] = set()
    for index, result in enumerate(results):
        pending = [result]
        while pending:
            if (node := pending.pop()) not in nodes:
                nodes.add(node)
                pending += graph.operands(node)
        first = first or len(nodes)
        if len(nodes) + index - start > first + max(_PART, first) or index == len(results) - 1:
            yield range(start, index + 1)
            start = index + 1
            first = 0
            nodes = set()


def _library_call(builder: Any, name: str, *arguments: Any) -> Any:
    kind = ir.FunctionType(_REAL, [_REAL] * len(arguments))
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _power(builder: Any, base: Any, exponent: Any, number: float | None) -> Any:
    if number is None or number % 1 or not 0 < abs(number) <= 64:
        return _library_call(builder, "llvm.pow.f64", base, exponent)
    result = base
    for bit in bin(abs(int(number)))[3:]:
        result = builder.fmul(result, result, flags=VECTOR_FLAGS)
        result = builder.fmul(result, base, flags=VECTOR_FLAGS) if bit == "1" else result
    return result if number > 0 else builder.fdiv(_REAL(1), result)


def _instruction(builder: Any, name: str, operands: list[Any]) -> Any:
    if arithmetic := {"add": builder.fadd, "mul": builder.fmul, "truediv": builder.fdiv}.get(name):
        return arithmetic(*operands, flags=VECTOR_FLAGS)
    if name == "sign":
        above, below = (builder.uitofp(builder.fcmp_ordered(side, operands[0], _REAL(0)), _REAL) for side in "><")
        return builder.fsub(above, below)
    if name == "maximum":
        first, second = operands
        # What is not a number must stay so, in either place.
        wins = builder.or_(builder.fcmp_ordered(">", first, second), builder.fcmp_unordered("uno", first, first))
        return builder.select(wins, first, second)
    if name == "inverse":
        at_zero = builder.fcmp_ordered("==", operands[0], _REAL(0))
        return builder.select(at_zero, _REAL(0), builder.fdiv(_REAL(1), operands[0]))
    if name == "within":
        return builder.uitofp(builder.fcmp_ordered("<", _instruction(builder, "abs", operands), _REAL(1)), _REAL)
    if name == "rounding":
        exponent = builder.fmul(_REAL(-2), _instruction(builder, "abs", operands))
        return _library_call(builder, "log1p", _instruction(builder, "exp", [exponent]))
    known_to_llvm = {"abs": "fabs"} | {same: same for same in ("sin", "cos", "exp", "log", "sqrt")}
    symbol = f"llvm.{known_to_llvm[name]}.f64" if name in known_to_llvm else name.replace("arc", "a")
    return _library_call(builder, symbol, *operands)


def _emit(
    function: Any, graph: Graph, results: Sequence[Node], part: range, width: int, constants: int, on_grid: bool
) -> None:
    """`source` and `target` hold (rows, values, points); `base` and `weight` are shared by all rows.

    The parameters are the time, the `constants`, and the given fields.
    """
    builder = ir.IRBuilder(function.append_basic_block())
    arrays = dict(zip(_ARRAYS, function.args, strict=False))
    rows, points = function.args[-2:]
    for array in arrays.values():
        array.add_attribute("noalias")
    with contextlib.ExitStack() as loops:
        row = loops.enter_context(cgutils.for_range(builder, rows)).index
        point = loops.enter_context(cgutils.for_range(builder, points)).index if on_grid else None

        def place(name: str, index: int) -> Any:
            slot = _INDEX(index)
            if name in ("source", "target"):
                slot = builder.add(builder.mul(row, _INDEX(width if name == "source" else len(results))), slot)
            if on_grid and name not in ("time", "parameter"):
                slot = builder.add(builder.mul(slot, points), point)
            offset = _INDEX({"parameter": 1, "given": 1 + constants}.get(name, 0))
            return builder.gep(arrays.get(name, arrays["parameter"]), [builder.add(slot, offset)], inbounds=True)

        values: dict[Node, Any] = {}
        for node in graph.ancestors(results[i] for i in part):
            name, *operands = graph.operations[node]
            if name == "literal":
                values[node] = _REAL(operands[0])
            elif name in LEAVES:
                values[node] = builder.load(place(name, operands[0]))
            elif name == "pow":
                values[node] = _power(builder, values[operands[0]], values[operands[1]], graph.number(operands[1]))
            else:
                values[node] = _instruction(builder, name, [values[operand] for operand in operands])
        for i in part:
            builder.store(values[results[i]], place("target", i))
    builder.ret_void()


def add_kernels(module: Any, trace: Trace, on_grid: bool) -> None:
    """Define a function for each of `KERNELS` in an LLVM module, with the module's name as a prefix."""
    graph, kernels = _derivatives(without_overflow(trace))
    for kernel, (results, width) in kernels.items():
        whole = ir.Function(module, _SIGNATURE, f"{module.name}_{kernel}")
        builder = ir.IRBuilder(whole.append_basic_block())
        parts = list(_parts(graph, results))
        for part in parts:
            function = ir.Function(module, _SIGNATURE, f"{whole.name}_{part.start}")
            function.linkage = "internal"
            function.attributes.add("noinline" if len(parts) > 1 else "alwaysinline")
            if not on_grid and len(parts) > 1:
                # Long rows come one at a time, so nothing is gained by vectorising the loop over them.
                function.attributes.add("minsize")
                function.attributes.add("optsize")
            _emit(function, graph, results, part, width, len(trace.parameters), on_grid)
            builder.call(function, whole.args)
        builder.ret_void()
