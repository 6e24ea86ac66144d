"""The exact moments of du = A u dt + noise, and the law of a linear function of u."""

import decimal
import math
from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr

# Enough to keep a rate of 1 beside one of 10²⁰.
DIGITS = 70
# The series are summed for a step in which A moves the state by this much.
_TERMS, _SMALL = 12, 1e-3

_precise = np.vectorize(lambda number: decimal.Decimal(float(number)), otypes=[object])


def _adjoint(matrices):
    return np.swapaxes(matrices, -1, -2).conj()


def _doubled(small, first, identity, count):
    flow = power = identity
    covariance = term = first
    for order in range(1, _TERMS):
        power = small @ power / order
        flow = flow + power
        term = small @ term
        term = (term + _adjoint(term)) / (order + 1)
        covariance = covariance + term
    for _ in range(count):
        covariance = covariance + flow @ covariance @ _adjoint(flow)
        flow = flow @ flow
    return flow, covariance


def _halvings(drift, duration):
    return math.ceil(math.log2(1 + np.abs(drift).sum(axis=-1).max() * duration / _SMALL))


def propagators(drift, chi, duration):
    """exp(A T), and the covariance ∫ exp(A t) χ exp(Aᵀt) dt that the noise builds up in the time T."""
    count = _halvings(drift, duration)
    with decimal.localcontext(prec=DIGITS):
        step = decimal.Decimal(duration) / 2**count
        found = _doubled(_precise(drift) * step, _precise(chi) * step, _precise(np.eye(len(drift))), count)
    return [matrix.astype(float) for matrix in found]


def propagators_of_modes(drifts, chis, duration):
    """The same for a stack of complex matrices whose rates are moderate."""
    count = _halvings(drifts, duration)
    step = duration / 2**count
    return _doubled(drifts * step, chis * step, np.eye(drifts.shape[-1]), count)


@dataclass(frozen=True)
class Gaussian:
    """The law with the mean `typical` + ε `drift` and the variance ε `variance`."""

    typical: float
    variance: float
    drift: float = 0.0

    def branches(self, w):
        distance = w - self.typical
        return [(distance**2 / 2 / self.variance, distance * self.drift / self.variance - math.log(self.variance) / 2)]

    def moments(self, noise):
        return self.typical + noise * self.drift, noise * self.variance

    def log_pdf(self, w, noise):
        mean, variance = self.moments(noise)
        return -((w - mean) ** 2) / 2 / variance - math.log(math.tau * variance) / 2

    def log_between(self, near, far, noise):
        """The logarithm of the probability of an interval in one tail."""
        mean, variance = self.moments(noise)
        inner, outer = (log_ndtr(-abs(w - mean) / math.sqrt(variance)) for w in (near, far))
        return inner + math.log1p(-math.exp(outer - inner))
