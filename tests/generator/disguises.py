"""One system of ordinary equations in other variables, units and words. None of them changes the answer."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

# Some have a meaning of their own in other places: on a grid, or as built-in observables.
_UNKNOWNS = ["u", "v", "q", "V", "N", "S", "I", "T", "theta", "x1", "rho", "c_A", "phi", "m", "w"]
_PARAMETERS = ["a", "b", "g", "D", "E", "gamma", "kx", "ky", "kz", "tau", "L", "nu", "e", "eps", "lam", "mu", "k1"]
_OBSERVABLES = ["energy", "value", "state", "signal"]


@dataclass
class System:
    """dt(zᵢ) = drifts[i] + noises[i] in Stratonovich's sense, as texts in z0, z1, … Its variables are of order one.

    The unknowns listed as `fast` are never curved, which would move their stiffness out of the linear part.
    """

    drifts: list
    noises: list
    fast: list = field(default_factory=list)


def combination(weights, names):
    terms = [f"{float(weight)!r}*{name}" for weight, name in zip(weights, names, strict=False) if weight]
    return " + ".join(terms).replace("+ -", "- ") or "0"


def variables(count):
    return [f"z{i}" for i in range(count)]


def additive(sigma):
    """The texts of the noises σ η."""
    return [combination(row, [f"eta{j}" for j in range(len(row))]) for row in sigma]


def substituted(text, **values):
    return re.sub(r"\b[a-z]\w*\b", lambda name: f"({values[name[0]]})" if name[0] in values else name[0], text)


class Curve(NamedTuple):
    """s = value(y) for y = bend·z; `inverse` gives y and `slope` gives ds/dy as texts in s."""

    value: Callable
    derivative: Callable
    inverse: str
    slope: str


STRAIGHT = Curve(lambda y: y, lambda y: 1.0, "s", "1")
CURVES = {
    "exp": Curve(math.exp, math.exp, "log(s)", "s"),
    "sinh": Curve(math.sinh, math.cosh, "arcsinh(s)", "sqrt(1 + s**2)"),
    "tanh": Curve(math.tanh, lambda y: math.cosh(y) ** -2, "arctanh(s)", "1 - s**2"),
    "square": Curve(lambda y: (1 + y / 3) ** 2, lambda y: 2 / 3 * (1 + y / 3), "3*(sqrt(s) - 1)", "2/3*sqrt(s)"),
}


class Variable(NamedTuple):
    """u = offset + unit · curve(bend · z)."""

    name: str
    unit: float
    offset: float
    curve: Curve
    bend: float

    def value(self, z):
        return self.offset + self.unit * self.curve.value(self.bend * z)

    def derivative(self, z):
        return self.unit * self.bend * self.curve.derivative(self.bend * z)

    def in_text(self, text):
        reduced = f"({self.name} - {self.offset!r})" if self.offset else self.name
        return substituted(text, s=reduced if self.unit == 1 else f"{reduced}/{self.unit!r}")


class Disguise:
    """The `variables` that a user might have chosen for a system, and its text in them.

    `curves` lists the changes that the exact answer can bear. With `shear`, z1 may be replaced by z1 + c z0². Itô's
    calculus is drawn only if `ito`: the text stays the same, so the caller must allow for the drift that it adds.
    """

    def __init__(self, draw, system, curves=tuple(CURVES), shear=True, ito=False):
        self._draw, self._system = draw, system
        count = len(system.drifts)
        names = draw.random.permutation(_UNKNOWNS)[:count].tolist()
        odd_units = draw.maybe("units", 0.5)
        offsets = draw.maybe("offsets", 0.3)
        curved = bool(curves) and draw.maybe("curved", 0.35)
        self.ito = ito and curved and draw.maybe("ito", 0.5)
        # Only the first two are curved, which keeps the number of distinct kernels small.
        curve = CURVES[draw.pick(curves)] if curved else STRAIGHT
        self.variables = []
        for i, name in enumerate(names):
            unit = draw.scale(1e-9, 1e9) if odd_units else 1.0
            offset = float(f"{draw.sign() * unit * draw.scale(3, 3e3):.3g}") if offsets else 0.0
            if curved and i < 2 and i not in system.fast:
                self.variables.append(Variable(name, unit, offset, curve, draw.number(0.2, 0.5)))
            else:
                self.variables.append(Variable(name, unit, offset, STRAIGHT, 1.0))
        may_shear = shear and count > 1 and not self.ito and not {0, 1} & set(system.fast)
        self._shear = draw.number(0.1, 0.4) if may_shear and draw.maybe("sheared", 0.15) else 0.0
        self.is_affine = not (curved or self._shear)
        self._defined = draw.maybe("definitions", 0.5)
        self._lines = []

    def state(self, z):
        z = [float(value) for value in z]
        if self._shear:
            z[1] += self._shear * z[0] ** 2
        return [variable.value(value) for variable, value in zip(self.variables, z, strict=True)]

    def _latent(self):
        texts = [v.in_text(v.curve.inverse if v.bend == 1 else f"{v.curve.inverse}/{v.bend!r}") for v in self.variables]
        if self._shear:
            texts[1] = f"{texts[1]} - {self._shear!r}*({texts[0]})**2"
        return dict(zip(variables(len(texts)), texts, strict=True))

    def text(self, latent):
        return latent if self._defined else substituted(latent, **self._latent())

    def observable(self, latent):
        """Call this before `equation`, whose text it may add a definition to."""
        if "integral" in latent or not self._draw.maybe("named", 0.15):
            return self.text(latent)
        name = self._draw.pick(_OBSERVABLES)
        self._lines.append(f"{name} = {self.text(latent)}")
        return name

    def _equation_of(self, variable, drift, noise):
        factors = [repr(variable.unit * variable.bend)] if variable.unit * variable.bend != 1 else []
        if variable.curve is not STRAIGHT:
            factors.append(f"({variable.in_text(variable.curve.slope)})")
        factor = "".join(f"{text}*" for text in factors)
        drift, noise, rate = self.text(drift), self.text(noise), f"dt({variable.name})"
        mass = self._draw.scale(1e-3, 1e3)
        return self._draw.pick(
            [
                f"{rate} = {factor}({drift} + {noise})",
                f"{rate} - {factor}({drift}) = {factor}({noise})",
                f"{mass!r}*{rate} = {mass!r}*{factor}({drift}) + {mass!r}*{factor}({noise})",
            ]
        )

    def equation(self):
        drifts, noises = list(self._system.drifts), list(self._system.noises)
        for terms in (drifts, noises) if self._shear else ():
            terms[1] = f"{terms[1]} + {2 * self._shear!r}*z0*({terms[0]})"
        lines = [self._equation_of(*parts) for parts in zip(self.variables, drifts, noises, strict=True)]
        if self._defined:
            lines += [f"{name} = {text}" for name, text in self._latent().items()]
        lines, parameters = with_parameters(self._draw, lines + self._lines)
        calculus = "ito" if self.ito else "stratonovich"
        return self._draw.call("equations", lines, parameters=parameters, calculus=None if self.is_affine else calculus)


def with_parameters(draw, lines):
    """The lines, in which some numbers may have become named parameters."""
    if not draw.maybe("parameters", 0.4):
        return lines, None
    number = re.compile(r"(?<![\w.])\d+\.\d+(e[-+]\d+)?")
    found = list(dict.fromkeys(match[0] for line in lines for match in number.finditer(line)))
    names = dict(zip(found[:5], draw.random.permutation(_PARAMETERS).tolist(), strict=False))
    lines = [number.sub(lambda match: names.get(match[0], match[0]), line) for line in lines]
    return lines, {name: float(text) for text, name in names.items()}


def add_fast_follower(draw, system):
    """Append an unknown that relaxes to z0 at a high rate, and acts on nothing. Returns that rate."""
    rate, index = draw.scale(1e2, 1e14), len(system.drifts)
    system.drifts.append(f"{rate!r}*(z0 - z{index})")
    system.noises.append("0")
    system.fast.append(index)
    return rate
