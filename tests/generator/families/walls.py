"""Linear fields between walls. Every eigenfunction of −Δ is an Ornstein–Uhlenbeck process of its own."""

import math

import numpy as np
from scipy.optimize import brentq

from ..disguises import substituted
from ..gaussian import Gaussian
from ..questions import ask, steps_of

KIND, WEIGHT, QUICK = "densities", 8, (14, 17)
_MODES = 8


def _wall(draw, name):
    """a and b of the condition a w + b ∂w/∂n = value, in a gap of 1."""
    kind = draw.one_of(**{f"{name}-dirichlet": 3, f"{name}-neumann": 2, f"{name}-robin": 2}).split("-")[1]
    return {"dirichlet": (1.0, 0.0), "neumann": (0.0, 1.0), "robin": (draw.scale(0.3, 10), 1.0)}[kind]


def _eigenfunctions(lower, upper):
    """Wavenumbers q, phases and sizes of the orthonormal size·sin(qs + phase), for 0 ≤ s ≤ 1."""

    def phase(wall, q):
        return math.atan2(wall[1] * q, wall[0]) if wall[0] else math.pi / 2

    def mismatch(q, n):
        return q + phase(lower, q) + phase(upper, q) - n * math.pi

    q = np.array([brentq(mismatch, -1e-9, (n + 1) * math.pi, (n,), xtol=1e-14) for n in range(1, _MODES + 1)])
    q[q < 1e-8] = 0
    phases = np.array([phase(lower, wavenumber) for wavenumber in q])
    return q, phases, ((1 - np.cos(q + 2 * phases) * np.sinc(q / math.pi)) / 2) ** -0.5


def pose(draw):
    gap = draw.scale(1e-3, 1e3) if draw.maybe("length", 0.4) else 1.0
    origin = float(f"{gap * draw.number(-2, 2):.3g}") if draw.maybe("origin", 0.4) else 0.0
    normal = draw.pick("xy") if draw.maybe("plane", 0.25) else ""
    axis, along = normal or "x", {"x": "y", "y": "x", "": ""}[normal]
    lower, upper = _wall(draw, "lower"), _wall(draw, "upper")
    q, phases, sizes = _eigenfunctions(lower, upper)
    # The box is 2π gaps long, so the wavenumbers along the walls are whole numbers.
    squares = np.add.outer(q**2, np.arange(-9, 10) ** 2 if along else [0])
    edge = math.sqrt(q[1] ** 2 + draw.pick([0.5, 2.5])) if along else (q[2] + q[draw.pick([1, 3])]) / 2
    with_mean = draw.maybe("forced-mean", 0.5)
    chi = (squares < edge**2) * ((squares > 0) | with_mean) / (gap * (math.tau * gap if along else 1))

    viscosity, friction = draw.scale(0.01, 1), draw.number(0.3, 1.5)
    bending = draw.scale(1e-4, 1e-2) if lower[0] * lower[1] == upper[0] * upper[1] == 0 else 0
    bending *= draw.maybe("fourth-order", 0.3 * bool(bending))
    rates = viscosity * squares + bending * squares**2 + friction
    stationary = draw.maybe("stationary", 0.25)
    duration = 400.0 if stationary else draw.scale(0.3, 2)
    variances = (chi * -np.expm1(-2 * rates * duration) / (2 * rates)).sum(axis=1)

    # Without noise, w = (slope·s + height)·clock, which sets the values at the walls.
    slope, height = (draw.number(-3, 3), draw.number(-3, 3)) if draw.maybe("wall-values", 0.6) else (0.0, 0.0)
    frequency = draw.scale(0.5, 5) if slope and not stationary and draw.maybe("moving-walls", 0.4) else 0.0
    clock, rate = f"cos({frequency!r}*t)", f"-{frequency!r}*sin({frequency!r}*t)"
    clock, rate = (clock, rate) if frequency else ("1", "0")
    shape = f"({slope!r}*({axis} - {origin!r})/{gap!r} + {height!r})"
    lines = [
        f"dt(u) = {viscosity * gap**2!r}*lap(u) - {bending * gap**4!r}*lap(lap(u)) - {friction!r}*u + eta"
        f" + {shape}*({friction!r}*{clock} + {rate})"
    ]
    for (a, b), s, outward in ((lower, 0, -1), (upper, 1, 1)):
        place = f"({axis}={origin + s * gap!r})"
        left = f"{a!r}*w{place} + {b * outward * gap!r}*d{axis}(w){place}"
        lines.append(f"{substituted(left, w='u')} = {a * (slope * s + height) + b * outward * slope!r}*{clock}")
        lines += [f"{substituted(left, w='lap(u)')} = 0"] * bool(bending)

    s = draw.number(0.1, 0.9)
    reading = draw.one_of(value=3, slope=2, wall=3)
    s = draw.pick([0, 1]) if reading == "wall" else s
    if reading == "slope" or (reading == "wall" and not (lower, upper)[int(s)][1]):
        observed, typical, weights = f"{gap!r}*d{axis}(u)", slope, sizes * q * np.cos(q * s + phases)
    else:
        observed, typical, weights = "u", slope * s + height, sizes * np.sin(q * s + phases)
    variance = float(weights**2 @ variances)
    across = "xy".index(axis)
    position = np.insert([draw.number(0, 1) * gap] * bool(along), across, origin + s * gap).tolist()
    points = (
        np.insert([20] * bool(along), across, 20).astype(int).tolist() if draw.maybe("given-points", 0.3) else "auto"
    )
    box = {
        "length": np.insert([math.tau * gap] * bool(along), across, gap).tolist(),
        "origin": np.insert([0.0] * bool(along), across, origin).tolist(),
    }

    def problem_of(gauge):
        equation = draw.call("equations", lines, points=points, **box)
        return draw.call(
            "Problem",
            equation,
            draw.call("flat_band", float(edge / gap), mean=with_mean),
            draw.call("observable", equation, substituted(gauge, w=observed), at=position),
            duration=math.inf if stationary else duration,
            steps=steps_of(draw, 0.2),
            initial=f"{shape}*{clock}",
        )

    target = typical + draw.sign() * draw.number(1, 3) * math.sqrt(variance)
    ask(draw, problem_of, Gaussian(float(typical), variance), target, points=15, direct=2, ibis=1, linear=0.5)
