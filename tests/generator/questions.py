"""What a user may ask about an observable w whose law is known, and how exact the answer must be.

A law has a `typical` value and `branches(w)`, the action and log_prefactor of each minimum. If it is known at a finite
noise, it also has `log_pdf(w, noise)` and `moments(noise)`, the mean and variance.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

import spectral_instanton as si

TOLERANCE = 1e-4
# Beyond these errors, relative for the action, a result is wrong. For automatic settings they are ten times the
# tolerance, and for given ones three times the level at which the manual promises a warning.
AUTOMATIC, GIVEN = (10 * TOLERANCE, 10 * TOLERANCE), (3e-3, 1.5e-2)
# Samples are wrong beyond so many standard errors, plus this share of the value for the bias that the manual allows.
DEVIATIONS, BIAS = 5, 0.01
SAMPLES = 2000
# Densities are compared where action/ε has this value.
DEPTH = 10


class Gauge(NamedTuple):
    """The observable as a function of w: its `text`, its `value`, and all w of that value with |dO/dw|."""

    text: str
    value: Callable
    preimages: Callable
    pole: float = math.nan


PLAIN = Gauge("w", lambda w: w, lambda w: [(w, 1.0)])


def affine_gauge(draw):
    if not draw.maybe("observable-units", 0.3):
        return PLAIN
    unit = draw.sign() * draw.scale(1e-9, 1e9)
    offset = float(f"{unit * draw.scale(0.1, 300):.3g}")
    return Gauge(f"{offset!r} + {unit!r}*w", lambda w: offset + unit * w, lambda w: [(w, abs(unit))])


def curved_gauge(draw, law, target, folds):
    """Only with `folds` may it have several preimages or a pole, which needs the law beyond the target."""
    distance = target - law.typical
    shape = draw.one_of(exponential=1, folded=2 * folds, pole=folds)
    if shape == "exponential":
        rate = float(f"{draw.number(0.3, 2) / distance:.3g}")
        text = f"exp({rate!r}*(w - {law.typical!r}))"

        def value(w):
            return math.exp(rate * (w - law.typical))

        return Gauge(text, value, lambda w: [(w, abs(rate) * value(w))])
    if shape == "folded":
        centre = float(law.typical - distance * draw.pick([0, draw.number(0.002, 0.2)]))
        return Gauge(
            f"(w - {centre!r})**2",
            lambda w: (w - centre) ** 2,
            lambda w: [(centre + sign * (w - centre), 2 * abs(w - centre)) for sign in (1, -1)],
        )
    beyond = draw.maybe("beyond-the-pole", 0.3)
    draw.doubtful |= beyond
    pole = float(law.typical + distance * (draw.number(0.5, 0.8) if beyond else draw.pick([-0.8, 1.6, 2.5])))
    return Gauge(f"1/(w - {pole!r})", lambda w: 1 / (w - pole), lambda w: [(w, (w - pole) ** -2)], pole)


def steps_of(draw, given=0.25):
    """`given` is the chance of a number."""
    if not draw.maybe("given-steps", given):
        return "auto"
    draw.automatic = False
    return draw.pick([100, 300, 1000, 1000])


def _branches(law, gauge, w):
    return sorted(
        (action, log_prefactor - math.log(slope))
        for preimage, slope in gauge.preimages(w)
        for action, log_prefactor in law.branches(preimage)
    )


def _weak_noise_log_pdf(branches, noise, zero_modes=0):
    total = logsumexp([log_prefactor - action / noise for action, log_prefactor in branches])
    return total - (1 + zero_modes) / 2 * math.log(math.tau * noise)


def check_point(draw, results, index, branches, zero_modes=0):
    """The action, the prefactor, and the density that all `branches` give together."""
    point, (action, log_prefactor) = draw.heed(results[index]), branches[0]
    of_action, of_prefactor = AUTOMATIC if draw.automatic else GIVEN
    draw.claim("action", point.action, action, of_action * action, point.action_error)
    # Minima of equal action may be reported as copies or as branches. Only their sum is then defined.
    if len(branches) == 1 or branches[1][0] > action * (1 + of_action):
        draw.claim("log_prefactor", point.log_prefactor, log_prefactor, of_prefactor, point.log_prefactor_error)
    noise = action / DEPTH
    draw.claim(
        "log_pdf + action/ε",
        results.log_pdf(noise)[index] + point.action / noise,
        _weak_noise_log_pdf(branches, noise, zero_modes) + DEPTH,
        of_prefactor + (len(branches) > 1) * DEPTH * of_action,
    )


def _sampled(draw, name, value, error, exact, bias):
    """Three standard errors count as the estimate."""
    draw.claim(name, value, exact, DEVIATIONS * error + bias, 3 * error)


def _points(draw, problem, law, gauge, w):
    values = [w] if math.isfinite(gauge.pole) or not draw.maybe("sweep", 0.2) else [(2 * w + law.typical) / 3, w]
    method = draw.pick(["riccati", "radon", "low-rank"]) if draw.maybe("chosen-method", 0.15) else None
    results = draw.call("solve", problem, [float(gauge.value(value)) for value in values], prefactor=method)
    for index, value in enumerate(values):
        check_point(draw, results, index, _branches(law, gauge, value), getattr(law, "zero_modes", 0))
    if (gauge.pole - law.typical) * (w - law.typical) > 0:
        # The observable is beyond its target between there and the pole. The formula's own error is about 1/(2 DEPTH).
        noise = law.branches(w)[0][0] / DEPTH
        ends = sorted([w, gauge.pole], key=lambda end: abs(end - law.typical))
        if math.isfinite(tail := results.log_tail_probability(noise)[0]):
            draw.claim("log_tail_probability", tail, law.log_between(*ends, noise), 0.3)


def _smooth(draw, problem, law, gauge, w):
    branches = _branches(law, gauge, w)
    noise = float(branches[0][0] / DEPTH)
    results = draw.call("solve", problem, "auto", noise=[noise], probability=1e-7)
    for point in results:
        draw.heed(point)
    value = results.density(noise).log_pdf(gauge.value(w))
    draw.claim("smooth log_pdf", value, _weak_noise_log_pdf(branches, noise), 0.05)


def _direct(draw, problem, law, gauge, w):
    noise = float(law.branches(w)[0][0] / 3)
    histogram = draw.heed(draw.call("sample_direct", problem, noise, SAMPLES, seed=int(draw.random.integers(10**6))))
    mean, variance = law.moments(noise)
    variance *= gauge.preimages(w)[0][1] ** 2
    _sampled(draw, "mean", *histogram.moments["mean"], gauge.value(mean), BIAS * math.sqrt(variance))
    _sampled(draw, "variance", *histogram.moments["variance"], variance, BIAS * variance)


def _instanton(draw, problem, gauge, w):
    return draw.heed(draw.call("find_instanton", problem, float(gauge.value(w))))


def _ibis(draw, problem, law, gauge, w):
    branches = _branches(law, gauge, w)
    if hasattr(law, "log_pdf"):
        noise = float(branches[0][0] / DEPTH)
        exact = logsumexp([law.log_pdf(x, noise) - math.log(slope) for x, slope in gauge.preimages(w)])
        bias = BIAS + DEPTH * (0 if draw.automatic else GIVEN[0])
    else:
        # So weak that the next order in ε is below the bias.
        noise = float(branches[0][0] / (20 * DEPTH))
        exact = _weak_noise_log_pdf(branches, noise)
        bias = 0.05 + 20 * DEPTH * (TOLERANCE if draw.automatic else GIVEN[0])
    instanton = _instanton(draw, problem, gauge, w)
    estimate = draw.heed(draw.call("sample_ibis", instanton, noise, SAMPLES, seed=int(draw.random.integers(10**6))))
    _sampled(draw, "ibis log_pdf", estimate.log_pdf, estimate.log_pdf_error, exact, bias)


def _linear(draw, problem, law, gauge, w):
    instanton = _instanton(draw, problem, gauge, w)
    estimate = draw.heed(draw.call("sample_linear", instanton, SAMPLES, seed=int(draw.random.integers(10**6))))
    exact = _branches(law, gauge, w)[0][1]
    # A linear problem has weights without any spread, so there the step's tolerance is all of the error.
    error = estimate.log_pdf_error + TOLERANCE
    _sampled(draw, "sampled log_prefactor", estimate.log_prefactor, error, exact, BIAS if draw.automatic else GIVEN[1])


def _filtered(draw, problem, law, gauge, w):
    """The law must know `conditional(w)`, the mean of the first unknown at the end among the paths that reach w."""
    action, slope = law.branches(w)[0][0], gauge.preimages(w)[0][1]
    if draw.maybe("by-weights", 0.5):
        path = draw.call("filter_ibis", _instanton(draw, problem, gauge, w), float(action / DEPTH), SAMPLES)
    else:
        # The target is one standard deviation out, and the window a fifth of one wide.
        window = float(0.2 * slope * abs(w - law.typical))
        path = draw.call("filter_direct", problem, float(gauge.value(w)), float(2 * action), SAMPLES, window=window)
    exact = law.conditional(w)
    bias = 2 * BIAS * abs(exact - law.conditional(law.typical))
    error = np.ravel(draw.heed(path).error[-1])[0] + bias / DEVIATIONS
    _sampled(draw, "filtered end", np.ravel(path.mean[-1])[0], error, exact, bias)


def _mixture(draw, problem, law, gauge, w):
    """The law must know `log_between`."""
    noise = float(law.branches(w)[0][0] / DEPTH)
    truth = draw.heed(draw.call("sample_density", problem, noise, SAMPLES, 1e-7, int(draw.random.integers(10**6))))
    upper = gauge.value(w) > gauge.value(law.typical)
    exact = math.exp(law.log_between(w, math.inf, noise))
    bias = BIAS + DEPTH * (0 if draw.automatic else GIVEN[0])
    _sampled(draw, "tail probability", *truth.tail_probability(gauge.value(w), upper), exact, bias * exact)


def _verified(draw, problem, law, gauge, w):
    """Samples must not contradict a theory that is right: they would add a warning."""
    results = draw.call("solve", problem, [float(gauge.value(w))])
    draw.call("verify", results, samples=SAMPLES // 2)
    check_point(draw, results, 0, _branches(law, gauge, w))


_QUESTIONS = {
    "points": _points,
    "smooth": _smooth,
    "direct": _direct,
    "ibis": _ibis,
    "linear": _linear,
    "filtered": _filtered,
    "mixture": _mixture,
    "verified": _verified,
}

# Earlier releases lack these, and are asked for the points instead.
_LATER_FUNCTIONS = {"mixture": "sample_density", "verified": "verify"}


def ask(draw, problem_of, law, w, folds=False, **weights):
    """Put one of the questions, by these weights, at the value w. `problem_of` takes the text of O in w."""
    question = draw.one_of(**weights)
    if not hasattr(si, _LATER_FUNCTIONS.get(question, "solve")):
        question = "points"
    if question in ("points", "ibis") and draw.maybe("curved-observable", 0.25):
        gauge = curved_gauge(draw, law, w, folds and question == "points")
    else:
        gauge = affine_gauge(draw)
    _QUESTIONS[question](draw, problem_of(gauge.text), law, gauge, w)
