"""The posterior of the free electron density itself, at points in the layer."""

from dataclasses import replace

import numpy as np

from ionocal.cleaning.slots import prepare
from ionocal.gp.conditional import Conditional
from ionocal.gp.windows import arrange, reach_s, strides_of
from ionocal.measurements.survey import Survey
from ionocal.model import Model
from ionocal.physics.geomagnetism import oriented
from ionocal.predicting.knots import interpolants
from ionocal.solutions import Floats, SlotSource

_POINTS_PER_PASS = 3000


def condition_slot(
    source: SlotSource, found: Survey, model: Model, time_mjd_s: float
) -> Conditional:
    segment = model.averaged(found.bins.size).at(time_mjd_s)
    cadence = found.bins.cadence_s
    wanted = np.array([time_mjd_s])
    near = np.abs(found.bins.times_mjd_s - time_mjd_s) <= reach_s(cadence, strides_of(segment))
    measured = found.measure_bins(source, np.flatnonzero(near))
    segment = replace(
        segment, ionosphere=oriented(segment.ionosphere, measured.scene.site, time_mjd_s)
    )
    kept = prepare(measured, segment).kept
    (windows,) = arrange(wanted, kept.times_mjd_s, kept.live_slots, cadence, strides_of(segment))
    return next(interpolants(kept, segment, windows, wanted)).knots[0].conditional


def density(conditional: Conditional, points_km: Floats) -> tuple[Floats, Floats]:
    """Mean and sigma of the FED fluctuation, per cubic metre, at points in the layer."""
    terms, (rays, averaging) = conditional.covariance.fed_terms, conditional.pivots.members()
    unit = np.sqrt(sum(term.scale["sigma"] ** 2 for term in terms))
    means, variances = [], []
    for part in np.array_split(points_km, len(points_km) // _POINTS_PER_PASS + 1):
        cross = np.sum([term.with_density(rays, part) for term in terms], axis=0) / unit
        found = conditional.predict(cross if averaging is None else averaging @ cross, np.ones(1))
        means.append(found.mean[0])
        variances.append(found.variances[0])
    return unit * np.concatenate(means), unit * np.sqrt(np.concatenate(variances))
