"""Finding the wind without a guess: a global search on a small subset, then the likelihood."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ionocal.fitting.family import Physical, State, Values
from ionocal.fitting.likelihood import dense_factor
from ionocal.fitting.newton import Estimate
from ionocal.fitting.search import log_likelihood, optimise
from ionocal.gp import linear
from ionocal.gp.posterior import Posterior
from ionocal.measurements.measured import Batch, Sample
from ionocal.physics.covariance import Covariance
from ionocal.solutions import Floats
from ionocal.threads import concurrently

_SEARCH_ROWS, _REFINE_ROWS = 240, 520
_FASTEST_M_PER_S, _FINEST_M_PER_S, _RELATIVE_STEP = 450.0, 15.0, 0.28
_TRIAL_CORRELATIONS = (0.4, 0.9)
# The rise in log likelihood, over slots that share only their station terms, that counts as flow.
_LEAST_GAIN = 15.0


def find_flow(family: Physical, cleaned: Sequence[Sample], state: State) -> Estimate | None:
    """None if the data show no flow."""

    def pairs(rows: int) -> list[Batch]:
        batches = (sample.pairs(state.noise, rows) for sample in cleaned)
        return [batch for batch in batches if batch and batch.design.frame.any()]

    small = pairs(_SEARCH_ROWS)
    if not small:
        return None
    winds = _trial_winds()
    gains = np.sum(concurrently(lambda batch: _gains(family, state.values, batch, winds), small), 0)
    if gains.max() <= 0:
        return None
    flowing = replace(family, flow=True)
    lag_s = float(small[0].design.rays.time_s.max())
    tried = [
        optimise(flowing, small, state.values | start, fit_noise=False, precision=1.0)
        for start in _peaks(winds, gains, lag_s)
    ]
    large = pairs(_REFINE_ROWS)
    start = max(tried, key=lambda estimate: estimate.log_posterior).values
    estimate = optimise(flowing, large, start, fit_noise=False)
    unshared = {"timescale_s": 0.0, "wave_timescale_s": 0.0}
    rivals = (estimate.values | unshared, estimate.values | state.values | unshared)
    still = max(log_likelihood(flowing, large, values) for values in rivals)
    return (
        estimate if log_likelihood(flowing, large, estimate.values) > still + _LEAST_GAIN else None
    )


def _trial_winds() -> Floats:
    """Rings whose spacing grows with speed, as the peak's width does not shrink with it."""
    winds, speed = [np.zeros((1, 2))], _FINEST_M_PER_S
    while speed < _FASTEST_M_PER_S:
        step = max(_FINEST_M_PER_S, _RELATIVE_STEP * speed)
        heading = np.linspace(0, 2 * np.pi, round(2 * np.pi * speed / step), endpoint=False)
        winds.append(speed * np.column_stack([np.sin(heading), np.cos(heading)]))
        speed += step
    return np.vstack(winds)


def _gains(family: Physical, values: Values, batch: Batch, winds: Floats) -> Floats:
    """(wind, correlation): how much better the lagged covariance predicts each second slot."""
    covariance = family.covariances(values, batch.design)(values)
    frames = [_whitened(covariance, batch, frame) for frame in (0, 1)]
    (whiten_a, white_a), (whiten_b, white_b) = frames
    rays_a, rays_b = (batch.design.rays[batch.design.frame == frame] for frame in (0, 1))
    scales = covariance.scales
    gains = np.full((len(winds), len(_TRIAL_CORRELATIONS)), -np.inf)
    for gain, (east, north) in zip(gains, winds, strict=True):
        blown = replace(scales[0].ionosphere, wind_east_m_per_s=east, wind_north_m_per_s=north)
        lagged = np.sum([replace(s, ionosphere=blown).matrix(rays_b, rays_a) for s in scales], 0)
        lagged = linear.times_lower_transposed(linear.lower_times(whiten_b, lagged), whiten_a)
        explained, predicted = linear.gram(lagged), linear.product(lagged, white_a)
        for i, correlation in enumerate(_TRIAL_CORRELATIONS):
            try:
                factor = linear.cholesky(np.eye(len(lagged)) - correlation**2 * explained)
            except np.linalg.LinAlgError:
                continue
            left = linear.solve_lower(factor, white_b - correlation * predicted)
            determinant = white_b.shape[1] * np.log(np.diag(factor)).sum()
            gain[i] = (np.sum(white_b**2) - np.sum(left**2)) / 2 - determinant
    return gains


def _whitened(covariance: Covariance, batch: Batch, frame: int) -> tuple[Floats, Floats]:
    """A frame's whitening matrix, and its whitened values (row, slot) with flags filled in."""
    rows = batch.design.frame == frame
    design = batch.design[rows]
    matrix = covariance.matrix(design.rays, design.rays) + np.diag(design.noise_mtecu**2)
    whitener = linear.invert_lower(dense_factor(matrix, design))
    filled = Posterior.of(covariance, design).condition(batch.values_mtecu[:, rows]).filled_mtecu
    return whitener, linear.lower_times(whitener, np.ascontiguousarray(filled.T))


def _peaks(winds: Floats, gains: Floats, lag_s: float) -> list[Values]:
    """Starts at the best trial, and at the best one well away from it if that is a rival."""
    best = gains.max(axis=1)
    first = int(np.argmax(best))
    reach = 2 * _FINEST_M_PER_S + 0.6 * np.linalg.norm(winds[first])
    second = int(np.argmax(np.where(np.linalg.norm(winds - winds[first], axis=1) > reach, best, 0)))
    return [
        {
            "wind_east_m_per_s": winds[i, 0],
            "wind_north_m_per_s": winds[i, 1],
            "timescale_s": -lag_s / np.log(_TRIAL_CORRELATIONS[np.argmax(gains[i])]),
        }
        for i in ([first, second] if best[second] > 0.7 * best[first] else [first])
    ]
