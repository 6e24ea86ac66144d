"""The exact moments of du = (A u + b) dt + noise, with so many digits that stiffness is no issue."""

import decimal
import math

import numpy as np

DIGITS = 90
_TERMS, _SMALL = 12, 1e-5

precise = np.vectorize(lambda number: decimal.Decimal(float(number)), otypes=[object])


def propagators(drift, chi, duration):
    """exp(A T), and the covariance ∫ exp(A t) χ exp(Aᵀt) dt that the noise builds up in the time T."""
    halvings = math.ceil(math.log2(1 + np.abs(drift).sum() * duration / _SMALL))
    with decimal.localcontext(prec=DIGITS):
        step = decimal.Decimal(duration) / 2**halvings
        small = precise(drift) * step
        flow = power = precise(np.eye(len(small)))
        covariance = term = precise(chi) * step
        for order in range(1, _TERMS):
            power = small @ power / order
            flow = flow + power
            term = small @ term
            term = (term + term.T) / (order + 1)
            covariance = covariance + term
        for _ in range(halvings):
            covariance = covariance + flow @ covariance @ flow.T
            flow = flow @ flow
        return flow.astype(float), covariance.astype(float)
