"""How far to fall back on the input, where the model does not beat it on held-out facets."""

import numpy as np

from ionocal.gp.held_out import rivals
from ionocal.measurements import robust
from ionocal.measurements.measured import Measurements
from ionocal.model import Noise
from ionocal.physics.units import rad_per_mtecu, wrap
from ionocal.solutions import Floats

_REACH_S, _LEAST_SLOTS = 240.0, 4  # a verdict pools the slots within this
_BEST_SHARES = (0.3, 0.6)  # the input's best share, from where it starts to count to where fully
_SKILLS = (0.02, 0.12)  # the model's gain on a station's mean, from none to beyond doubt


def fallback_shares(given: Measurements, held_out_mtecu: Floats, noise: Noise) -> Floats:
    """(2, slot, station): the input's share in a new facet, and in a calibrator's own.

    The first is the blend with the nearest facet that predicts held-out facets best. No test can
    show that a calibrator's own solution gains, so that is only touched while the model shows
    that it understands the differences between facets.
    """
    nearest, mean, inflation = rivals(given, False, noise.sigma_mtecu(given.stations, given.facets))
    errors = given.tec_mtecu - np.array([held_out_mtecu, nearest, mean])
    errors[:, np.isnan(errors).any(axis=0)] = np.nan
    by_model, by_nearest, by_mean = wrap(rad_per_mtecu(given.frequency_hz) * robust.centred(errors))
    lags_s = np.abs(np.subtract.outer(given.times_mjd_s, given.times_mjd_s))
    reach_s = np.maximum(
        _REACH_S, np.sort(lags_s, axis=1)[:, min(_LEAST_SLOTS, len(lags_s)) - 1, None]
    )

    def pooled(values: Floats) -> Floats:
        return (lags_s <= reach_s) @ np.nansum(values, axis=2)

    gap = wrap(by_model - by_nearest)
    best = pooled(by_model * gap) / (pooled(gap**2) + 1e-12)
    new = np.where(
        pooled(gap**2) > 0, np.clip(best, 0, 1) * np.interp(best, _BEST_SHARES, (0, 1)), 1
    )
    skill = 1 - (pooled(by_model**2).sum(axis=1) + 1e-12) / (
        pooled(by_mean**2 / inflation).sum(axis=1) + 1e-12
    )
    own = np.maximum(new, np.interp(skill, _SKILLS, (1, 0))[:, None])
    # Where the input is the better bet for the array as a whole, no station is an exception.
    worse = pooled(by_model**2).sum(axis=1) > pooled(by_nearest**2).sum(axis=1)
    new[worse] = own[worse] = 1
    return np.array([new, own])[..., given.screening.owner]
