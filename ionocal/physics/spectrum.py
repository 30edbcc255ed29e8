"""The FED's correlation functions as mixtures of Gaussians, whose spectra are easy to draw from.

A Matérn function of smoothness nu is

    k(x) = 1 / Gamma(nu) * integral of s^(nu - 1) exp(-s) exp(-x^2 / 4s) ds,

and the trapezoid rule in log s turns that into a sum.
"""

from functools import cache

import numpy as np

from ionocal.solutions import Floats

SMOOTHNESS = {"m12": 1 / 2, "m32": 3 / 2, "m52": 5 / 2, "kolmogorov": 1 / 3}
_LEAST_WEIGHT = 1e-7


@cache
def gaussians(kernel: str) -> tuple[Floats, Floats]:
    """Return a kernel as a sum of Gaussians: their sigmas, the widest first, and weights.

    The sigmas are in half-peak distances.
    """
    if kernel == "eq":
        return 1 / np.sqrt([2 * np.log(2)]), np.ones(1)
    s = 12.0 / 2.0 ** np.arange(100)
    weights = s ** SMOOTHNESS[kernel] * np.exp(-s)
    weights /= weights.sum()
    kept = weights > _LEAST_WEIGHT
    distances = np.geomspace(10, 1e-3, 4000)
    half_peak = np.interp(0.5, np.exp(-np.outer(distances**2, 0.25 / s)) @ weights, distances)
    return np.sqrt(2 * s[kept]) / half_peak, weights[kept]
