"""How we use numba: loops over typed arrays and named tuples, and calls to C functions by their address.

A time loop reaches an equation's pointwise functions by address, so it has one signature and is compiled once
for all equations. That signature is read from its annotations. Nothing compiled allocates, so reference counting is
off. NUMBA_BOUNDSCHECK=1 checks every index.
"""

import ctypes
import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, get_type_hints

import numba
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.core.compiler import Flags, compile_extra
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, ConcreteTemplate, infer_global
from numba.extending import intrinsic, lower_builtin

from .callbacks import Callback as Callback
from .callbacks import raise_failure
from .callbacks import view as view
from .code_cache import attach_cache
from .fingerprint import fingerprint
from .jit_pipeline import ForInlining, ToMachineCode
from .jit_types import Vector, layout, numba_type, types_of
from .memory import collector_paused

# Fused and reordered arithmetic is allowed; assuming finite numbers is not, since blow-ups must show.
VECTOR_FLAGS = ("contract", "reassoc", "nsz")
_OPTIONS: dict[str, Any] = {
    "fastmath": set(VECTOR_FLAGS),
    "error_model": "numpy",
    "_nrt": False,
    "no_cfunc_wrapper": True,
}
# These files decide how every function is compiled. They are read now, as they were imported.
_RULE_FILES = ("jit.py", "jit_pipeline.py", "jit_types.py")
_RULES = hashlib.sha256(b"".join(Path(__file__).with_name(name).read_bytes() for name in _RULE_FILES)).hexdigest()

# The symbol and the signature of each `inner` function: all that the code of its callers depends on.
_interfaces: dict[Any, str] = {}
# What compiles or loads each `inner` function, by the address of the variable that will then point to its code.
_loaders: dict[int, Callable[[], None]] = {}
_load = Callback(lambda variable: _loaders[variable](), 1)
_LOAD_SYMBOL = f"{__name__}.load"
binding.add_symbol(_LOAD_SYMBOL, _load.address)


def _signature(function: Callable[..., Any]) -> Any:
    *arguments, result = map(numba_type, get_type_hints(function, include_extras=True).values())
    return result(*arguments)


def _describe(signature: Any) -> str:
    return repr([layout(kind) for kind in (signature.return_type, *signature.args)])


def _compile(function: Callable[..., Any], **options: Any) -> Any:
    """Or load it from the cache."""
    signature = _signature(function)
    key = repr((_RULES, options, _describe(signature), fingerprint(function, stand_ins=_interfaces)))
    with global_compiler_lock, collector_paused():
        dispatcher = numba.njit(pipeline_class=ToMachineCode, **options, **_OPTIONS)(function)
        attach_cache(dispatcher, function.__name__, key)
        dispatcher.compile(signature)
    dispatcher.disable_compile()
    return dispatcher


def _declare(function: Callable[..., Any], template: type, **members: Any) -> None:
    """Tell numba the type of a call to this function."""
    infer_global(function, types.Function(type(function.__name__, (template,), {"key": function, **members})))


def leaf(function: Callable[..., Any]) -> Any:
    """Decorator for a short function that is inlined into compiled code. It takes its types from the caller."""

    @functools.cache
    def translated(arguments: tuple[Any, ...]) -> Any:
        flags = cpu_target.options.parse_as_flags(Flags(), {"forceinline": True, "no_cpython_wrapper": True} | _OPTIONS)
        contexts = cpu_target.typing_context, cpu_target.target_context
        return compile_extra(*contexts, function, arguments, None, flags, {}, pipeline_class=ForInlining)

    def signature_for(_template: Any, arguments: Any, keywords: Any) -> Any:
        return None if keywords else translated(tuple(map(types.unliteral, arguments))).signature

    @lower_builtin(function, types.VarArg(types.Any))
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        callee = translated(tuple(signature.args))
        context.add_linking_libs([callee.library])
        return context.call_internal(builder, callee.fndesc, signature, values)

    _declare(function, AbstractTemplate, generic=signature_for)
    return function


def _address_of_code(context: Any, builder: Any, symbol: str) -> Any:
    """Emits: read the variable `symbol`, after asking Python to set it if it is still zero."""
    word = ir.IntType(64)
    variable = builder.module.globals.get(symbol) or ir.GlobalVariable(builder.module, word, symbol)
    with cgutils.if_unlikely(builder, cgutils.is_null(builder, builder.load(variable))):
        load = cgutils.get_or_insert_function(builder.module, ir.FunctionType(ir.VoidType(), [word]), _LOAD_SYMBOL)
        builder.call(load, [builder.ptrtoint(variable, word)])
        with builder.if_then(cgutils.is_null(builder, builder.load(variable))):
            # `entry` puts the callback's own exception in the place of this one.
            context.call_conv.return_user_exc(builder, RuntimeError, ("a function could not be compiled",))
    return builder.load(variable)


def inner(function: Callable[..., Any]) -> Any:
    """Decorator for a function that only compiled code calls.

    It is compiled when it is first reached, so a branch that a problem never takes costs it nothing. Its callers find
    it through a variable. numba itself would optimise a copy of it anew inside every caller, and every caller's caller.
    """
    symbol = f"{function.__module__}.{function.__qualname__}"
    signature = _signature(function)
    variable = ctypes.c_int64(0)

    @functools.cache
    def compiled() -> Any:
        (only,) = _compile(function, no_cpython_wrapper=True).overloads.values()
        return only

    def load() -> None:
        with global_compiler_lock:
            variable.value = compiled().library.get_pointer_to_function(compiled().fndesc.llvm_func_name)

    @lower_builtin(function, *signature.args)
    def emit(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        convention = context.call_conv
        shape = (signature.return_type, signature.args)
        kind = convention.get_function_type(*shape)
        callee = builder.inttoptr(_address_of_code(context, builder, symbol), kind.as_pointer())
        status, result = convention.call_function(builder, callee, *shape, values)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return result

    _declare(function, ConcreteTemplate, cases=[signature])
    binding.add_symbol(symbol, ctypes.addressof(variable))
    _loaders[ctypes.addressof(variable)] = load
    _interfaces[function] = symbol + _describe(signature)
    return function


def entry(function: Callable[..., Any]) -> Callable[..., Any]:
    """Decorator for a compiled function that Python calls. Arguments of other types than annotated are refused."""

    @functools.cache
    def dispatcher() -> Any:
        return _compile(function, nogil=True)

    # The code itself, by the types of arguments that the dispatcher has accepted before.
    direct: dict[Any, Callable[..., Any]] = {}

    @functools.wraps(function)
    def run(*arguments: Any) -> Any:
        kinds = types_of(arguments)
        try:
            if kinds in direct:
                return direct[kinds](*arguments)
            result = dispatcher()(*arguments)
            (compiled,) = dispatcher().overloads.values()
            direct[kinds] = compiled.entry_point
            return result
        finally:
            raise_failure()

    return run


def _is_contiguous(kind: Any) -> bool:
    return isinstance(kind, types.Array) and kind.layout == "C"


@intrinsic
def call(_context: Any, function: Any, arguments: Any) -> Any:
    """Call the C function at an address with a tuple of integers and contiguous arrays, which become pointers."""

    def emit(context: Any, builder: Any, _signature: Any, values: Any) -> None:
        items = [
            context.make_array(kind)(context, builder, item).data if _is_contiguous(kind) else item
            for kind, item in zip(arguments, cgutils.unpack_tuple(builder, values[1]), strict=True)
        ]
        kind = ir.FunctionType(ir.VoidType(), [item.type for item in items])
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), items)

    if all(_is_contiguous(kind) or isinstance(kind, types.Integer) for kind in arguments):
        return types.void(types.int64, arguments), emit
    return None


@intrinsic
def flat(_context: Any, array: Any) -> Any:
    """A contiguous array as one row. numba's own `ravel` works out strides in a library call."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        whole = context.make_array(array)(context, builder, values[0])
        row = context.make_array(signature.return_type)(context, builder)
        stride = context.get_constant(types.intp, context.get_abi_sizeof(context.get_data_type(array.dtype)))
        context.populate_array(
            row, data=whole.data, shape=[whole.nitems], strides=[stride], itemsize=stride, meminfo=None
        )
        return row._getvalue()  # noqa: SLF001 (how numba returns a structure)

    return (array.copy(ndim=1)(array), emit) if _is_contiguous(array) else None


@intrinsic
def keep_loops_rolled(_context: Any) -> Any:
    """For a function whose loops are so short that unrolling them costs more than it saves."""
    return types.void(), lambda _context, builder, *_: builder.function.attributes.add("optsize") and None


def element_pointer(context: Any, builder: Any, kind: Any, array: Any, index: Any, count: Any) -> Any:
    """For intrinsics: the place of `count` entries of a contiguous array, checked as numba would check them."""
    parts = context.make_array(kind)(context, builder, array)
    if numba.config.BOUNDSCHECK:
        fits = builder.icmp_signed("<=", builder.add(index, count), parts.nitems)
        with builder.if_then(builder.not_(builder.and_(fits, builder.icmp_signed(">=", index, index.type(0))))):
            context.call_conv.return_user_exc(builder, IndexError, ("a stretch of an array is out of bounds",))
    return builder.gep(parts.data, [index])


def vector_pointer(context: Any, builder: Any, kind: Any, array: Any, index: Any, vector: Any) -> Any:
    first = element_pointer(context, builder, kind, array, index, index.type(vector.count))
    return builder.bitcast(first, vector.as_pointer())


@intrinsic
def holds(_context: Any, array: Any, count: Any) -> Any:
    """States that C code is about to use `count` entries of an array. Costs nothing unless bounds are checked."""

    def emit(context: Any, builder: Any, _signature: Any, values: Any) -> None:
        element_pointer(context, builder, array, values[0], values[1].type(0), values[1])

    return types.void(array, types.intp), emit


@intrinsic
def assign(_context: Any, target: Any, terms: Any) -> Any:
    """target = Σ terms, entry by entry. A term is a contiguous array or two factors, of which one may be a number.

    Sources may be longer than the target, or the target itself. numba's array expressions allocate, and for a loop
    written out it adds tests for overlap that cost more than the arithmetic of a small state.
    """

    def emit(context: Any, builder: Any, _signature: Any, values: Any) -> None:
        def members(kind: Any, value: Any) -> list[tuple[Any, Any]]:
            is_tuple = isinstance(kind, types.BaseTuple)
            return list(zip(kind, cgutils.unpack_tuple(builder, value), strict=True)) if is_tuple else [(kind, value)]

        count = context.make_array(target)(context, builder, values[0]).nitems
        products = [members(*term) for term in members(terms, values[1])]
        whole = builder.and_(count, count.type(-4))
        for start, stop, width in ((count.type(0), whole, 4), (whole, count, 1)):
            vector = ir.VectorType(ir.DoubleType(), width)
            with cgutils.for_range_slice(builder, start, stop, count.type(width)) as (index, _):
                place = functools.partial(vector_pointer, context, builder, index=index, vector=vector)
                total = None
                for factors in products:
                    loaded = [
                        builder.load(place(kind, value), align=8)
                        if _is_contiguous(kind)
                        else _splat(builder, value, vector)
                        for kind, value in factors
                    ]
                    term = loaded[0] if len(loaded) == 1 else builder.fmul(*loaded, flags=VECTOR_FLAGS)
                    total = term if total is None else builder.fadd(total, term, flags=VECTOR_FLAGS)
                builder.store(total, place(target, values[0]), align=8)

    return (types.void(target, terms), emit) if _is_contiguous(target) else None


def _splat(builder: Any, number: Any, vector: Any) -> Any:
    first = builder.insert_element(vector(ir.Undefined), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), vector.count)(None))


@intrinsic
def clear(_context: Any, target: Any) -> Any:
    def emit(context: Any, builder: Any, _signature: Any, values: Any) -> None:
        array = context.make_array(target)(context, builder, values[0])
        cgutils.memset(builder, array.data, builder.mul(array.nitems, array.itemsize), 0)

    return (types.void(target), emit) if _is_contiguous(target) else None


@leaf
def dot(left: Vector, right: Vector) -> float:
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total
