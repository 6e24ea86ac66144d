"""Linear fields. Every Fourier mode is a small linear system of its own, and the observable sums them."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from ..disguises import substituted, with_parameters
from ..gaussian import Gaussian, propagators_of_modes
from ..questions import ask, steps_of

KIND, WEIGHT, QUICK = "densities", 14, (3101, 3033)
# The places of the field, its integral, the noise with a memory, and a second field, in the system of one mode.
_FIELD, _INTEGRAL, _NOISE, _PARTNER = range(4)


@dataclass(frozen=True)
class _Energy:
    """The mean of u². The pair ±k of the largest variance s makes it exponential, and its phase is a zero mode."""

    variances: np.ndarray
    typical, zero_modes = 0.0, 1

    def branches(self, w):
        ascending = np.sort(self.variances)
        others = -np.log1p(-ascending[:-2] / ascending[-1]).sum() / 2
        return [(w / (2 * ascending[-1]), math.log(math.pi / ascending[-1]) + others)]


def _operator(draw, k, base):
    """The text of the right-hand side in the field w, and its symbol. `base` is the lowest wavenumber."""
    squares = (k**2).sum(axis=0)
    viscosity, friction = draw.scale(0.003, 1) / base**2, draw.number(0.3, 1.5)
    text, symbol = f"{viscosity!r}*lap(w) - {friction!r}*w", -viscosity * squares - friction + 0j
    if draw.maybe("advection", 0.4):
        speed = draw.scale(0.3, 10) / base
        text, symbol = f"{text} - {speed!r}*dx(w)", symbol - 1j * speed * k[0]
    if draw.maybe("dispersion", 0.2):
        dispersion = draw.scale(0.01, 0.3) / base**3
        text, symbol = f"{text} - {dispersion!r}*dx(w, 3)", symbol + 1j * dispersion * k[0] ** 3
    if draw.maybe("kernel", 0.15):
        width = draw.number(0.2, 0.6) / base
        text = f"{text} - 0.25*multiplier(sin({width!r}*k)/({width!r}*k), w)"
        symbol = symbol - 0.25 * np.sinc(width * np.sqrt(squares) / math.pi)
    return text, symbol


def _spectrum(draw, k, base):
    """The arguments of `spectrum`, and χ̂ at the wavevectors."""
    reduced = np.sqrt((k**2).sum(axis=0)) / base
    shape = draw.one_of(band=3, smooth=3, two_bands=len(k) == 1)
    if shape == "band":
        edge = draw.pick([1.2, 2.1, 3.1][: 4 - len(k)])
        return "1", {"k_max": edge * base}, 1.0 * (reduced < edge)
    width = draw.number(0.5, 1) * (3 - len(k))
    text, values = f"exp(-(k/{width * base!r})**2)", np.exp(-((reduced / width) ** 2))
    if shape == "two_bands":
        height, place = draw.scale(1e-8, 1e-4), draw.number(10, 22)
        text += f" + {height!r}*exp(-(k/{base!r} - {place!r})**2)"
        values = values + height * np.exp(-((reduced - place) ** 2))
    return text, {}, values


def _covariances(symbol, partner, chi, spread, memory, duration):
    """Of the field and its integral, for each mode."""
    drifts, chis, starts = np.zeros((3, len(symbol), 4, 4), complex)
    drifts[:, _FIELD, _FIELD] = symbol
    drifts[:, _INTEGRAL, _FIELD] = 1
    drifts[:, _FIELD, _PARTNER], drifts[:, _PARTNER, _FIELD], drifts[:, _PARTNER, _PARTNER] = partner
    starts[:, _FIELD, _FIELD] = spread
    if memory:
        drifts[:, _FIELD, _NOISE], drifts[:, _NOISE, _NOISE] = 1, -1 / memory
        chis[:, _NOISE, _NOISE], starts[:, _NOISE, _NOISE] = chi / memory**2, chi / (2 * memory)
    else:
        chis[:, _FIELD, _FIELD] = chi
    flows, forced = propagators_of_modes(drifts, chis, duration)
    return (forced + flows @ starts @ flows.conj().transpose(0, 2, 1)).real


def pose(draw):
    dimension = 2 if draw.maybe("plane", 0.15) else 1
    length = draw.scale(1e-3, 1e3) if draw.maybe("length", 0.4) else math.tau
    base, highest = math.tau / length, 30 if dimension == 1 else 6
    k = base * np.array(list(itertools.product(range(-highest, highest + 1), repeat=dimension))).T
    operator, symbol = _operator(draw, k, base)
    text, limits, chi = _spectrum(draw, k, base)
    with_mean = draw.maybe("forced-mean", 0.5)
    chi = chi * (k.any(axis=0) | with_mean)
    stationary = draw.maybe("stationary", 0.25)
    duration = 400.0 if stationary else draw.scale(0.5, 3)
    memory = draw.scale(0.01, 1) if draw.maybe("memory", 0.2) else None
    random_start = not stationary and draw.maybe("random-start", 0.2)
    partner = (0, 0, 0)
    if draw.maybe("partner", 0.15):
        rate = draw.scale(1, 1e5)
        partner = (-draw.number(0.3, 2), rate, -rate)

    variances = _covariances(symbol, partner, chi, chi * random_start, memory, duration) / length**dimension
    field = variances[:, _FIELD, _FIELD]
    ascending = np.sort(field)
    one_pair_leads = dimension == 1 and 0.99 * ascending[-1] < ascending[-2] > 1.5 * ascending[-3]
    reading = draw.one_of(
        value=4, slope=2, bend=1, box_mean=with_mean, integral=2 * (not stationary), energy=2 * one_pair_leads
    )
    observed, variance = {
        "value": ("w", field.sum()),
        "slope": ("dx(w)", field @ k[0] ** 2),
        "bend": ("dx(w, 2)", field @ k[0] ** 4),
        "box_mean": ("mean(w)", field[~k.any(axis=0)].sum()),
        "integral": ("integral(w)", variances[:, _INTEGRAL, _INTEGRAL].sum()),
        "energy": ("mean(w**2)", field.sum()),
    }[reading]

    # A travelling force cos(x − ωt) drives the lowest mode, from rest.
    size, typical, drive = math.sqrt(field.sum()), 0.0, ""
    if reading in ("value", "slope") and not stationary and not partner[0] and draw.maybe("driven", 0.3):
        frequency = draw.scale(0.5, 10)
        drive = f" + {size!r}*cos({base!r}*x - {frequency!r}*t)"
        rate = symbol[(k[0] == base) & ~k[1:].any(axis=0)][0] + 1j * frequency
        typical = (size * np.expm1(rate * duration) / rate * (1j * base if reading == "slope" else 1)).real

    name = draw.pick(["u", "h", "theta", "c"])
    unit = draw.scale(1e-6, 1e6) if draw.maybe("units", 0.4) and not random_start else 1.0
    offset = float(f"{unit * size * draw.scale(3, 1e3):.3g}") if draw.maybe("offsets", 0.2) else 0.0
    latent = f"({name} - {offset!r})/{unit!r}"
    lines = [f"dt({name}) = {unit!r}*({operator}{drive}{f' - {-partner[0]!r}*s' * bool(partner[0])} + eta)"]
    lines += [f"dt(s) = {partner[1]!r}*(w - s)"] * bool(partner[0])
    lines, parameters = with_parameters(draw, [substituted(line, w=latent) for line in lines])
    # A given grid holds all forced modes, so it is exact.
    points = 18 if limits and draw.maybe("given-points", 0.4) else "auto"
    draw.automatic = points == "auto"
    box = {"length": length, "dimension": 2 if dimension == 2 else None}
    if parameters and "k" in "".join(parameters) and dimension == 1 and draw.random.random() < 0.5:
        box["dimension"] = 1

    def problem_of(gauge):
        equation = draw.call("equations", lines, points=points, parameters=parameters, **box)
        own = {"fields": [0]} if partner[0] else {}
        return draw.call(
            "Problem",
            equation,
            draw.call("spectrum", text, mean=with_mean, **limits),
            substituted(gauge, w=substituted(observed, w=latent)),
            duration=math.inf if stationary else duration,
            steps=steps_of(draw, 0.2),
            initial={name: offset},
            correlation_time=memory,
            random_initial=draw.call("spectrum", text, mean=with_mean, **limits, **own) if random_start else None,
        )

    if reading == "energy":
        ask(draw, problem_of, _Energy(field), draw.number(0.5, 3) * variance, points=1)
    else:
        target = typical + draw.sign() * draw.number(1, 3) * math.sqrt(variance)
        ask(
            draw,
            problem_of,
            Gaussian(float(typical), variance),
            target,
            points=15,
            direct=2,
            ibis=1,
            linear=0.5,
            mixture=0.5,
        )
