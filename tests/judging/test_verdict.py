"""Each cause of a verdict, provoked by solutions that have that fault and no other."""

from dataclasses import replace

import numpy as np
import pytest

import ionocal
from ionocal.model import PRESETS
from tests.gains import BAND_HZ, MODEL, simulated_gains, write_gains
from tests.helpers import model_of, summary

GAINS = simulated_gains()[0]
SLOTS, CHANNELS, STATIONS, FACETS, _ = GAINS.values.shape
QUIET = replace(PRESETS["dawn"], fed_sigma_per_m3=1e7, station_mtecu=300.0)


def normal(*shape):
    return np.random.default_rng(0).normal(size=shape)


def with_tec(tec_mtecu):
    """From (slot, station, facet) TEC."""
    phases = -8.44797245e6 * tec_mtecu[:, None, ..., None] / BAND_HZ[:, None, None, None]
    return replace(GAINS, values=np.exp(1j * phases).repeat(2, axis=4))


def too_noisy():
    return with_tec(8 * normal(SLOTS, STATIONS, FACETS)), model_of(QUIET, 8)


def not_ionospheric():
    lasting = 8 * normal(STATIONS, FACETS) + normal(SLOTS, STATIONS, FACETS)
    persistence = dict.fromkeys(GAINS.directions.names, 0.95)
    model = model_of(QUIET, 8).changed(
        "noise", lambda each: replace(each.noise, facet_persistence=persistence)
    )
    return with_tec(lasting), model


def not_tec():
    ripple = np.exp(0.6j * normal(CHANNELS, STATIONS, FACETS, 1))
    return with_tec(normal(SLOTS, STATIONS, FACETS)).times_by(ripple), model_of(QUIET, 3)


def misplaced_facets():
    places = np.random.default_rng(0).permutation(GAINS.directions.radec_rad)
    return replace(GAINS, directions=replace(GAINS.directions, radec_rad=places)), MODEL


def too_few_facets():
    fine = replace(PRESETS["dusk"], hpd_km=1, thickness_km=30, fed_sigma_per_m3=3e10)
    return simulated_gains(ionosphere=fine)[0], model_of(replace(fine, station_mtecu=300.0))


def nearest_suffices():
    """Facets in close pairs with all but equal gains, which no model can match."""
    places = GAINS.directions.radec_rad.copy()
    places[1::2] = places[::2] + 1e-3
    twins = GAINS.changed((..., slice(1, None, 2), slice(None)), GAINS.values[:, :, :, ::2])
    twins = twins.times_by(np.exp(1e-3j * normal(*twins.values.shape)))  # exact copies are missing
    directions = replace(GAINS.directions, radec_rad=places)
    return replace(twins, directions=directions), MODEL.with_noise(3)


def unchecked():
    """No two facets have a solution in the same slot."""
    gains = GAINS.take(3, slice(4))
    alone = np.arange(SLOTS)[:, None] % 4 == np.arange(4)
    return gains.times_by(np.where(alone, 1, np.nan)[:, None, None, :, None]), MODEL


@pytest.mark.parametrize(
    "fault",
    [
        too_noisy,
        not_ionospheric,
        not_tec,
        misplaced_facets,
        too_few_facets,
        nearest_suffices,
        unchecked,
    ],
)
def test_the_verdict_names_the_fault(fault, tmp_path):
    gains, model = fault()
    ionocal.write_model(model, tmp_path / "model.json")
    given = write_gains(tmp_path / "in.h5", gains)
    found = summary("predict", given, "--model", tmp_path / "model.json", "-o", tmp_path / "out.h5")
    assert (found["helped"], found["verdict"]["cause"]) == (False, fault.__name__)
