"""Phases that the real DP3 solved under a smoothness constraint, and the bend that they have."""

from dataclasses import replace

import numpy as np

import ionocal
from benchmarks.observation import Observation, write_sky
from ionocal.jobs.simulate import Setup
from ionocal.model import PRESETS
from ionocal.simulation.solver_effects import Effects
from tests.gains import read_gains
from tests.helpers import SMALL_ARRAY, model_of, rms

BANDS_HZ = {"HBA": np.linspace(121e6, 167e6, 24), "LBA": np.linspace(42e6, 66e6, 24)}
_FED_SIGMA_PER_M3 = {"HBA": 3e9, "LBA": 1e9}


def model_for(band):
    layer = replace(PRESETS["dawn"], fed_sigma_per_m3=_FED_SIGMA_PER_M3[band], station_mtecu=30.0)
    return model_of(layer, 0.2)


def observed(folder, band):
    model = model_for(band)
    effects = Effects(remove_station_mean=True)
    setup = Setup(model.with_noise(0), SMALL_ARRAY, 10, 1, radius_deg=1.5, effects=effects)
    observation = Observation.draw(folder, setup, np.full(10, 5.0), 0.0)
    observation.observe("sky.ms", BANDS_HZ[band], 0.01)
    write_sky(folder / "exact.skymodel", observation.calibrators, observation.fluxes_jy[:10])
    return observation, model


def bends_before_and_after(observed, *options):
    """The rms phase error that is no TEC, in both files, and whether smoothing was found."""
    observation, model = observed
    given, output = (observation.folder / name for name in ("solved.h5", "refined.h5"))
    observation.solve("sky.ms", "exact.skymodel", given.name, *options)
    summary = ionocal.refine(given, output, model=model, facets=10, overwrite=True)

    def bend_rad(gains):
        rates = (-8.44797245e6 / gains.frequencies)[:, None, None]
        true = np.exp(1j * rates * observation.truth.tec_mtecu[:, None, :, :10])
        ratio = gains.towards(observation.calibrators)[..., 0] / true
        phases = np.angle(ratio * ratio.sum(axis=2, keepdims=True).conj())
        law = rates / np.linalg.norm(rates)
        return rms(phases - law * np.sum(law * phases, axis=1, keepdims=True))

    return bend_rad(read_gains(given)), bend_rad(read_gains(output)), summary["smoothing_removed"]
