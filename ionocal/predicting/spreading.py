"""Spreading what is not ionosphere over the sky, as far as it predicts its neighbours.

Many like quantities, such as one for each station and channel, are known at the calibrators. Each
is a smooth field, plus a part of the calibrator's own, plus noise.
"""

from itertools import product

import numpy as np

from ionocal.physics.sky import separations_rad
from ionocal.solutions import Floats, Indices

_LENGTHS_RADII = (0.25, 0.5, 1.0, 2.0, 4.0)
_SMOOTH_SHARES = (0.0, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97, 0.995)


def spreading_weights(
    values: Floats,
    noise: Floats,
    signal: float,
    calibrators_rad: Floats,
    targets_rad: Floats,
    own: Indices,
) -> tuple[Floats, float]:
    """(calibrator, target) weights for (quantity, calibrator) values, and the mean squared error
    with which the others predict a calibrator. `own` is each target's calibrator, or -1.
    """
    separation = separations_rad(calibrators_rad, calibrators_rad)
    observed, radius = values.T @ values / len(values), separation.max() / 2 + 1e-9

    def smooth(separation_rad: Floats, length: float) -> Floats:
        x = 3**0.5 * separation_rad / (length * radius)
        return (1 + x) * np.exp(-x)

    def covariance(length: float, share: float) -> Floats:
        return signal * share * smooth(separation, length) + np.diag(signal * (1 - share) + noise)

    def cost(choice: tuple[float, float]) -> float:
        matrix = covariance(*choice)
        return float(np.linalg.slogdet(matrix)[1] + np.trace(np.linalg.solve(matrix, observed)))

    length, share = min(product(_LENGTHS_RADII, _SMOOTH_SHARES), key=cost)
    cross = share * smooth(separations_rad(calibrators_rad, targets_rad), length)
    cross += (1 - share) * np.equal.outer(np.arange(len(separation)), own)
    precision = np.linalg.inv(covariance(length, share))
    left_out = precision / np.diag(precision)
    return signal * precision @ cross, float(np.mean(np.diag(left_out.T @ observed @ left_out)))
