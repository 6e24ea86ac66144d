"""How we use numba: loops over typed arrays and named tuples, and calls to C functions by their address.

A time loop reaches an equation's pointwise functions by address, so it has one signature and is compiled once
for all equations. That signature is read from its annotations. Nothing compiled allocates, so reference counting is
off. NUMBA_BOUNDSCHECK=1 checks every index.
"""

import ctypes
import functools
import hashlib
import inspect
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, get_type_hints

import numba
import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.core.compiler_lock import global_compiler_lock
from numba.core.typing.templates import ConcreteTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, register_jitable

from .arrays import Array
from .code_cache import attach_cache
from .fingerprint import fingerprint, global_names
from .jit_types import Vector, layout, numba_type

# Fused and reordered arithmetic is allowed; assuming finite numbers is not, since blow-ups must show.
VECTOR_FLAGS = ("contract", "reassoc", "nsz")
_OPTIONS: dict[str, Any] = {"fastmath": set(VECTOR_FLAGS), "error_model": "numpy", "_nrt": False}
# These two files decide how every function is compiled. They are read now, as they were imported.
_RULES = hashlib.sha256(Path(__file__).read_bytes() + Path(__file__).with_name("jit_types.py").read_bytes()).hexdigest()


class _CallbackFailure(threading.local):
    error: BaseException | None = None


_failure = _CallbackFailure()
# What makes each `inner` or `leaf` function ready to be called.
_loaders: dict[Any, Callable[[], Any]] = {}
# The symbol and the signature of each `inner` function: all that the code of its callers depends on.
_interfaces: dict[Any, str] = {}


def _signature(function: Callable[..., Any]) -> Any:
    *arguments, result = map(numba_type, get_type_hints(function, include_extras=True).values())
    return result(*arguments)


def _describe(signature: Any) -> str:
    return repr([layout(kind) for kind in (signature.return_type, *signature.args)])


def _load_callees(function: Any) -> None:
    for name in global_names(function.__code__):
        callee = function.__globals__.get(name)
        if inspect.isfunction(callee) and callee in _loaders:
            _loaders[callee]()


def _compile(function: Callable[..., Any], **options: Any) -> Any:
    """Or load it from the cache. The functions that it calls must be there first."""
    _load_callees(function)
    dispatcher = numba.njit(no_cfunc_wrapper=True, **options, **_OPTIONS)(function)
    signature = _signature(function)
    key = repr((_RULES, options, _describe(signature), fingerprint(function, stand_ins=_interfaces)))
    attach_cache(dispatcher, function.__name__, key)
    dispatcher.compile(signature)
    dispatcher.disable_compile()
    return dispatcher


def leaf(function: Callable[..., Any]) -> Any:
    """Decorator for a short function that is inlined into compiled code."""
    _loaders[function] = functools.partial(_load_callees, function)
    return register_jitable(no_cfunc_wrapper=True, forceinline=True, **_OPTIONS)(function)


def inner(function: Callable[..., Any]) -> Any:
    """Decorator for a function that only compiled code calls.

    It is compiled once and linked by name. numba itself would optimise a copy of it anew inside every caller, and
    every caller's caller, which would double the time of a first run.
    """
    symbol, signature = f"{function.__module__}.{function.__name__}", _signature(function)

    @functools.cache
    def load() -> Any:
        (compiled,) = _compile(function, no_cpython_wrapper=True).overloads.values()
        binding.add_symbol(symbol, compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))
        return compiled

    @lower_builtin(function, *signature.args)
    def emit(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        convention, shape = context.call_conv, (signature.return_type, signature.args)
        callee = cgutils.get_or_insert_function(builder.module, convention.get_function_type(*shape), symbol)
        status, result = convention.call_function(builder, callee, *shape, values)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return result

    infer_global(function, types.Function(type(symbol, (ConcreteTemplate,), {"key": function, "cases": [signature]})))
    _loaders[function] = load
    _interfaces[function] = symbol + _describe(signature)
    return function


def entry(function: Callable[..., Any]) -> Callable[..., Any]:
    """Decorator for a compiled function that Python calls. Arguments of other types than annotated are refused."""

    @functools.cache
    def dispatcher() -> Any:
        with global_compiler_lock:
            return _compile(function, nogil=True)

    @functools.wraps(function)
    def run(*arguments: Any) -> Any:
        try:
            result = dispatcher()(*arguments)
        finally:
            error = _failure.error
            _failure.error = None
        if error is not None:
            raise error
        return result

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


def _call_guarded(function: Callable[..., None], *values: int) -> None:
    if _failure.error is None:
        try:
            function(*values)
        except BaseException as error:
            _failure.error = error


def _keep_interrupt(other_hook: Callable[[Any], Any], unraisable: Any) -> None:
    """Python acts on a Ctrl-C during compiled code as it enters the next callback, before any `try` can catch it.

    ctypes hands such an exception to `sys.unraisablehook` and carries on, as if the callback had done its work.
    """
    traceback = unraisable.exc_traceback
    if traceback is not None and traceback.tb_frame.f_code is _call_guarded.__code__:
        _failure.error = unraisable.exc_value
    else:
        other_hook(unraisable)


class Callback:
    """A Python function that compiled loops can call. What it raises is raised again after the loop."""

    def __init__(self, function: Callable[..., None], arguments: int) -> None:
        if getattr(sys.unraisablehook, "func", None) is not _keep_interrupt:
            sys.unraisablehook = functools.partial(_keep_interrupt, sys.unraisablehook)
        prototype = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * arguments)
        self._pointer = prototype(functools.partial(_call_guarded, function))
        self.address = int(ctypes.cast(self._pointer, ctypes.c_void_p).value or 0)


def view(start: int, *shape: int) -> Array:
    """The float64 array at an address, for use inside a callback."""
    return np.ctypeslib.as_array((ctypes.c_double * int(np.prod(shape))).from_address(start)).reshape(shape)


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
        products, whole = [members(*term) for term in members(terms, values[1])], builder.and_(count, count.type(-4))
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
