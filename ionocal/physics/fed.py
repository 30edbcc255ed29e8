"""Correlation functions of the free electron density (FED), as mixtures of Gaussians.

A Matérn function of smoothness nu is

    k(x) = 1 / Gamma(nu) * integral of s^(nu - 1) exp(-s) exp(-x^2 / 4s) ds.

The trapezoid rule in log s, with s halved at each step, turns it into Gaussians that are each the
square of the one before. Every kernel then costs one exponential, and stays positive definite.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from ionocal.solutions import Floats

SMOOTHNESS = {"m12": 1 / 2, "m32": 3 / 2, "m52": 5 / 2, "kolmogorov": 1 / 3}
TERMS_PER_PASS = 4  # of the compiled loop
_MOST_TERMS = 40
_LEAST_WEIGHT = 1e-6


@dataclass(frozen=True)
class Mixture:
    """k(r) = sum over m of weights[m] exp(-rate 2^m r^2), for r in half-peak distances."""

    rate: float
    weights: Floats

    @property
    def rates(self) -> Floats:
        return self.rate * 2.0 ** np.arange(len(self.weights))

    def __call__(self, distance_hpd: Floats) -> Floats:
        return np.exp(-np.multiply.outer(np.square(distance_hpd), self.rates)) @ self.weights


@cache
def mixture(kernel: str) -> Mixture:
    if kernel == "eq":
        return Mixture(math.log(2), np.ones(1))
    s = 12.0 / 2.0 ** np.arange(4 * _MOST_TERMS)
    weights = s ** SMOOTHNESS[kernel] * np.exp(-s)
    weights /= weights.sum()
    terms = min(_MOST_TERMS, int(np.flatnonzero(weights > _LEAST_WEIGHT)[-1]) + 1)
    terms += -terms % TERMS_PER_PASS
    weights[terms - 1] += weights[terms:].sum()
    unscaled = Mixture(1.0, weights[:terms])
    distances = np.geomspace(10, 1e-3, 4000)
    half_peak = np.interp(0.5, unscaled(distances), distances)
    return Mixture(float(half_peak**2), unscaled.weights)
