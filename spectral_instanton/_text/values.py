"""Complex scalars, and vectors and tensors of them as nested lists, with their arithmetic and vector calculus."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from .._physics.kinks import UNDER_A_MODULUS
from .algebra import (
    DERIVATIVES,
    INVERSE_LAPLACIAN,
    LAPLACIAN,
    MEAN,
    Algebra,
    Operator,
    Sum,
    constant,
    number_of,
    scaled,
)
from .syntax import FormError


class Scalar(NamedTuple):
    real: Sum
    imaginary: Sum


Value = Any  # a Scalar, or a list of values


def number(value: complex) -> Scalar:
    return Scalar(constant(value.real), constant(value.imag))


def shape_of(value: Value) -> tuple[int, ...]:
    return (len(value), *shape_of(value[0])) if isinstance(value, list) else ()


def describe(value: Value) -> str:
    shape = shape_of(value)
    return "a scalar" if not shape else f"a vector of {shape[0]}" if len(shape) == 1 else f"a tensor of shape {shape}"


def scalars(value: Value) -> list[Scalar]:
    return [scalar for part in value for scalar in scalars(part)] if isinstance(value, list) else [value]


def each(function: Callable[[Scalar], Value], value: Value) -> Value:
    return [each(function, part) for part in value] if isinstance(value, list) else function(value)


class Arithmetic:
    """Takes every operation on values to those of an algebra on real scalars."""

    def __init__(self, algebra: Algebra) -> None:
        self.algebra = algebra

    def _pair(self, function: Callable[[Scalar, Scalar], Scalar], left: Value, right: Value) -> Value:
        """Entry by entry. On a grid, that is not what a product of vectors would be taken to mean."""
        if not isinstance(left, list):
            return each(lambda part: function(left, part), right)
        if not isinstance(right, list):
            return each(lambda part: function(part, right), left)
        if self.algebra.dimension or shape_of(left) != shape_of(right):
            raise FormError(
                f"cannot combine {describe(left)} with {describe(right)}: write dot(a, b), cross(a, b) or an index"
            )
        return [self._pair(function, a, b) for a, b in zip(left, right, strict=True)]

    def add(self, values: list[Value]) -> Value:
        """A scalar is added to every entry of a vector only without a grid. Zero has any shape."""
        shaped = [value for value in values if isinstance(value, list)]
        if not shaped:
            return Scalar(self.algebra.add(v.real for v in values), self.algebra.add(v.imaginary for v in values))
        for value in values:
            if shape_of(value) != shape_of(shaped[0]) and (
                isinstance(value, list) or (self.algebra.dimension and any(value))
            ):
                raise FormError(f"cannot add {describe(value)} and {describe(shaped[0])}")
        return [self.add([v[i] if isinstance(v, list) else v for v in values]) for i in range(len(shaped[0]))]

    def multiply(self, left: Value, right: Value) -> Value:
        def product(a: Scalar, b: Scalar) -> Scalar:
            times = self.algebra.multiply
            add = self.algebra.add
            if not a.imaginary and not b.imaginary:
                return Scalar(times(a.real, b.real), {})
            real = add([times(a.real, b.real), scaled(times(a.imaginary, b.imaginary), -1)])
            return Scalar(real, add([times(a.real, b.imaginary), times(a.imaginary, b.real)]))

        return self._pair(product, left, right)

    def _squared_modulus(self, z: Scalar) -> Sum:
        return self.algebra.add(self.algebra.power(part, constant(2)) for part in z)

    def _power(self, base: Scalar, exponent: Scalar) -> Scalar:
        if not base.imaginary and not exponent.imaginary:
            return Scalar(self.algebra.power(base.real, exponent.real), {})
        whole = None if exponent.imaginary else number_of(exponent.real)
        if whole is None or whole % 1 or abs(whole) > 16:
            raise FormError(
                "a complex power needs a whole exponent of at most 16: write it with abs, exp, real and imag"
            )
        if whole < 0:
            inverse = Scalar(self.algebra.power(self._squared_modulus(base), constant(-1)), {})
            base = self.multiply(self._function("conj", base), inverse)
        result = number(1)
        for _ in range(abs(int(whole))):
            result = self.multiply(result, base)
        return result

    def _function(self, name: str, z: Scalar) -> Scalar:
        algebra = self.algebra
        if name in ("conj", "real", "imag"):
            return Scalar(z.real, scaled(z.imaginary, -1)) if name == "conj" else Scalar(z[name == "imag"], {})
        if not z.imaginary:
            return Scalar(algebra.function(name, z.real), {})
        if name == "abs":
            return Scalar(
                algebra.function("sqrt", algebra.add([self._squared_modulus(z), constant(UNDER_A_MODULUS)])), {}
            )
        if name != "exp":
            raise FormError(f"{name} needs a real argument: write it with abs, exp, real and imag")
        turn = Scalar(algebra.function("cos", z.imaginary), algebra.function("sin", z.imaginary))
        return self.multiply(Scalar(algebra.function("exp", z.real), {}), turn)

    def _extremum(self, name: str, a: Scalar, b: Scalar) -> Scalar:
        if a.imaginary or b.imaginary:
            raise FormError(f"{name} needs real arguments: write it with abs, real and imag")
        return Scalar(self.algebra.function(name, a.real, b.real), {})

    def _apply(self, operator: Operator, value: Value) -> Value:
        return each(lambda z: Scalar(*(self.algebra.apply(operator, part) for part in z)), value)

    def _dot(self, left: Value, right: Value) -> Value:
        """Joins the last index of the first with the first index of the second."""
        if not shape_of(left) or shape_of(left)[-1:] != shape_of(right)[:1]:
            raise FormError(f"cannot take the dot product of {describe(left)} and {describe(right)}")
        if isinstance(left[0], list):
            return [self._dot(row, right) for row in left]
        return self.add([self.multiply(a, b) for a, b in zip(left, right, strict=True)])

    def _cross(self, times: Callable[[int, Value], Value], size: int, right: Value) -> Value:
        """In a plane, a scalar stands for a vector along z."""

        def part(i: int, j: int) -> Value:
            return self.add([times(i, right[j]), self.multiply(number(-1), times(j, right[i]))])

        if size == 2 and not shape_of(right):
            return [times(1, right), self.multiply(number(-1), times(0, right))]
        if size not in (2, 3) or shape_of(right) != (size,):
            raise FormError(f"cross and curl need vectors of 2 or 3, not {describe(right)} in {size} dimensions")
        return part(0, 1) if size == 2 else [part(1, 2), part(2, 0), part(0, 1)]

    def _moved(self, vector: Value, by: int, cyclic: bool) -> Value:
        """Entry i becomes the one that was at i − by."""
        if len(shape_of(vector)) != 1:
            raise FormError(f"roll and shift need a vector, not {describe(vector)}")
        size = len(vector)
        self.algebra.spend(size)
        return [vector[(i - by) % size] if cyclic or 0 <= i - by < size else number(0) for i in range(size)]

    def _operation(self, name: str, first: Value, second: Value = None) -> Value:
        dimension = self.algebra.dimension
        if name in ("lap", "invlap", "mean"):
            return self._apply({"lap": LAPLACIAN, "invlap": INVERSE_LAPLACIAN, "mean": MEAN}[name], first)
        if name == "grad":
            if len(shape_of(first)) > 1:
                raise FormError(f"grad takes a scalar or a vector, not {describe(first)}")
            return [self._apply(derivative, first) for derivative in DERIVATIVES[:dimension]]
        if name == "div":
            if shape_of(first)[:1] != (dimension,):
                raise FormError(f"div needs a vector of {dimension}, not {describe(first)}: list vectors in `vectors`")
            return self.add(
                [self._apply(derivative, part) for derivative, part in zip(DERIVATIVES, first, strict=False)]
            )
        if name == "curl":
            return self._cross(lambda axis, part: self._apply(DERIVATIVES[axis], part), dimension, first)
        if name == "cross":
            if not shape_of(first) and shape_of(second) == (2,):
                return self.multiply(number(-1), self._operation(name, second, first))
            return self._cross(
                lambda axis, part: self.multiply(first[axis], part), len(first) * (len(shape_of(first)) == 1), second
            )
        if name in ("maximum", "minimum"):
            return self._pair(functools.partial(self._extremum, name), first, second)
        return self.add(scalars(first)) if name == "sum" else each(lambda z: self._function(name, z), first)
