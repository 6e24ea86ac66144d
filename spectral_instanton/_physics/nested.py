"""A function of fields in which a multiplier acts on a product inside another, as in u·invlap(u²).

It is one pointwise function (g, q) = G(f, w), whose last inputs are multipliers on its last outputs: w = M q. Each
product q needs only the w of shallower depths, so the depths are worked through in turn: outwards for values and
tangents, inwards for adjoints. The time loops call this through Python, which costs tens of microseconds a stage.
"""

import copy
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._core.arrays import Array
from .._core.errors import InputError
from .._core.jit import Callback, view
from .codegen import KERNELS
from .grid_space import GridSpace
from .kinks import Kink
from .pointwise import ARGUMENTS, Pointwise


class Layer(NamedTuple):
    """One entry of M. `symbol` takes wavevectors (dimension, modes) to factors, and is None for the mean."""

    depth: int
    symbol: Callable[[Array], Array] | None


class Nested:
    """Has the interface of `Pointwise`, as a function from f to g on the points of a space."""

    hand_written = False

    def __init__(self, whole: Pointwise, layers: Sequence[Layer], space: GridSpace) -> None:
        if space.team.size > 1:
            raise InputError("fields cannot be split over ranks where invlap, mean or a multiplier is nested")
        self._whole = whole
        self._layers = layers
        self._space = space
        self.trace = whole.trace
        self.parameters = whole.parameters
        self.uses_time = whole.uses_time
        self.inputs = whole.inputs - len(layers)
        self.outputs = whole.outputs - len(layers)
        depths = sorted({layer.depth for layer in layers})
        self._by_depth = [[i for i, layer in enumerate(layers) if layer.depth == depth] for depth in depths]

    def on(self, space: GridSpace) -> "Nested":
        return Nested(self._whole, self._layers, space)

    def _with(self, whole: Pointwise) -> "Nested":
        other = copy.copy(self)
        vars(other).update(_whole=whole, trace=whole.trace, parameters=whole.parameters)
        return other

    def given(self, fields: Array) -> "Nested":
        return self._with(self._whole.given(fields))

    def smoothed(self, widths: Sequence[float]) -> "Nested":
        return self._with(self._whole.smoothed(widths))

    @property
    def kinks(self) -> tuple[Kink, ...]:
        return self._whole.kinks

    def clocks(self, times: Array) -> Array:
        return self._whole.clocks(times)

    def kink_arguments(self, fields: Array, time: float) -> Array:
        return self._whole.kink_arguments(self._with(self._whole.at_time(time)).completed(fields[None])[0], time)

    @functools.cached_property
    def _factors(self) -> list[Array | None]:
        """Of each layer, on the modes of a real transform. The highest of an axis has no sign, and is left out."""
        shape = self._space.product_shape
        lengths = self._space.grid.lengths
        numbers = [np.fft.fftfreq(n, 1 / n) for n in shape[:-1]] + [np.arange(shape[-1] // 2 + 1.0)]
        numbers = list(np.meshgrid(*numbers, indexing="ij"))
        signed = np.all([2 * np.abs(j) < n - 0.5 for j, n in zip(numbers, shape, strict=True)], axis=0)
        k = np.array([2 * np.pi / length * j[signed] for j, length in zip(numbers, lengths, strict=True)])
        factors: list[Array | None] = []
        for layer in self._layers:
            factors.append(None if layer.symbol is None else np.zeros(signed.shape, complex))
            if layer.symbol is not None:
                factors[-1][signed] = layer.symbol(k)  # type: ignore[index]
                if not np.isfinite(factors[-1]).all():  # type: ignore[arg-type]
                    raise InputError("a multiplier inside a product is not finite at every wavevector of the grid")
        return factors

    def _multiplied(self, layer: int, fields: Array, transposed: bool = False) -> Array:
        """Of fields (rows, points)."""
        if (factors := self._factors[layer]) is None:
            shares = self._space.point_weights / fields.shape[1]
            if transposed:
                return shares * fields.sum(axis=1, keepdims=True)
            return (shares * fields).sum(axis=1, keepdims=True)
        shape = self._space.product_shape
        spectra = np.fft.rfft(fields.reshape(-1, *shape))
        for axis in range(1, len(shape)):
            spectra = np.fft.fft(spectra, axis=axis)
        spectra *= factors.conj() if transposed else factors
        for axis in range(1, len(shape)):
            spectra = np.fft.ifft(spectra, axis=axis)
        return np.fft.irfft(spectra, shape[-1]).reshape(fields.shape)

    def _padded(self, fields: Array) -> Array:
        padded = np.zeros((len(fields), fields.shape[1] + len(self._layers), fields.shape[2]))
        padded[:, : fields.shape[1]] = fields
        return padded

    def completed(self, fields: Array, base: Array | None = None) -> Array:
        """(f, w) from f; or about a base (f, w), the change of both from that of f."""
        whole = self._padded(fields)
        for layers in self._by_depth:
            products = self._whole.apply("value" if base is None else "tangent", whole, base)
            for layer in layers:
                whole[:, self.inputs + layer] = self._multiplied(layer, products[:, self.outputs + layer])
        return whole

    def _pulled_back(self, weights: Array, base: Array, loads: Array | float = 0.0) -> Array:
        """The weights on (g, q) that follow from those on g, and from `loads` on (f, w)."""
        whole = self._padded(weights)
        for layers in reversed(self._by_depth):
            pulls = self._whole.apply("adjoint", whole, base) + loads
            for layer in layers:
                whole[:, self.outputs + layer] = self._multiplied(layer, pulls[:, self.inputs + layer], True)
        return whole

    def apply(self, kernel: str, source: Array, base: Array | None = None, weight: Array | None = None) -> Array:
        """As `Pointwise.apply`."""
        function = self._whole
        points = source.shape[2]
        if kernel == "value" or base is None:
            return function.apply("value", self.completed(source))[:, : self.outputs]
        base = self.completed(base.reshape(1, self.inputs, points))[0]
        if kernel == "tangent":
            return function.apply("tangent", self.completed(source, base), base)[:, : self.outputs]
        if kernel == "adjoint" or weight is None:
            return function.apply("adjoint", self._pulled_back(source, base), base)[:, : self.inputs]
        weight = self._pulled_back(weight.reshape(1, self.outputs, points), base)[0]
        loads = function.apply("hessian", self.completed(source, base), base, weight)
        changes = self._pulled_back(np.zeros((len(source), self.outputs, points)), base, loads)
        return (loads + function.apply("adjoint", changes, base))[:, : self.inputs]

    def _callback(self, kernel: str) -> Callback:
        own = self._with(self._whole.at_time(0.0))
        width = self.outputs if kernel == "adjoint" else self.inputs

        def run(source: int, target: int, base: int, weight: int, parameters: int, rows: int, points: int) -> None:
            own.parameters[0] = view(parameters, 1)[0]
            about = None if kernel == "value" else view(base, self.inputs, points)
            weights = view(weight, self.outputs, points) if kernel == "hessian" else None
            with np.errstate(all="ignore"):
                result = own.apply(kernel, view(source, rows, width, points), about, weights)
            view(target, *result.shape)[:] = result

        return Callback(run, ARGUMENTS)

    def kernels(self) -> tuple[dict[str, int], Any]:
        """The addresses, and what must stay alive while they are in use."""
        # What may be refused, or compiled, is so before any loop runs.
        ready = self._factors, self._whole.addresses()
        callbacks = {kernel: self._callback(kernel) for kernel in KERNELS}
        return {kernel: callback.address for kernel, callback in callbacks.items()}, (callbacks, ready)
