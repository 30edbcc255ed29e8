from dataclasses import replace

import numpy as np
import pytest

import ionocal
from ionocal.jobs import blocks
from ionocal.jobs import predict as pipeline
from ionocal.solutions import Directions, Stations
from tests.helpers import changed, model_of, simulated

MODEL = model_of("dawn")


def test_the_inputs_reference_does_not_matter():
    solutions, rng = simulated(flags=0.05).solutions, np.random.default_rng(0)
    clean = ionocal.predict(solutions, MODEL)
    for offsets in (np.nan_to_num(solutions.tec_mtecu[:, 9:10]), rng.normal(1e4, 1e3, (4, 1, 12))):
        other = ionocal.predict(replace(solutions, tec_mtecu=solutions.tec_mtecu - offsets), MODEL)
        np.testing.assert_allclose(other.mean_mtecu, clean.mean_mtecu, atol=1e-6)
    moved = ionocal.predict(solutions, MODEL, reference="RS106HBA").mean_mtecu
    np.testing.assert_allclose(moved - moved[:, :1], clean.mean_mtecu, atol=1e-6)


def test_what_cannot_be_predicted_is_flagged_and_reported(caplog):
    solutions = changed(changed(simulated().solutions, 1, np.nan), (2, 5), np.nan)
    ra, dec = solutions.directions.radec_rad[0]
    targets = Directions(
        ("near", "far", "under"), np.array([[ra, dec], [ra, dec - 0.4], [ra, -1.4]])
    )
    prediction = ionocal.predict(solutions, MODEL, targets)
    unknown = np.zeros((4, 16, 3), bool)
    unknown[1] = unknown[2, 5] = unknown[..., 2] = True
    np.testing.assert_array_equal(np.isnan(prediction.mean_mtecu), unknown)
    np.testing.assert_array_equal(np.isnan(prediction.sigma_mtecu), unknown)
    assert prediction.sigma_mtecu[0, 14, 1] > 10 * prediction.sigma_mtecu[0, 14, 0]
    for remark in ("nothing usable", "horizon: under", "sigmas: far"):
        assert remark in caplog.text


def test_phased_up_and_international_stations_are_reported_and_predicted(caplog):
    solutions = simulated().solutions
    itrf_km = np.vstack([solutions.stations.itrf_km[:-1], [4034.101, 487.012, 4900.230]])
    stations = Stations(("ST001", *solutions.stations.names[1:-1], "DE601HBA"), itrf_km)
    prediction = ionocal.predict(replace(solutions, stations=stations), MODEL)
    assert np.isfinite(prediction.mean_mtecu).all()
    assert "position: ST001" in caplog.text
    assert "layer: DE601HBA" in caplog.text


def test_a_failed_block_is_flagged_and_the_rest_survives(monkeypatch, caplog):
    solutions, real = simulated().solutions, blocks.interpolants

    def failing(sample, *rest):
        if sample.times_mjd_s[0] == solutions.times_mjd_s[0]:
            raise np.linalg.LinAlgError("singular")
        return real(sample, *rest)

    monkeypatch.setattr(pipeline, "_BLOCK_SLOTS", 2)
    monkeypatch.setattr(blocks, "interpolants", failing)
    known = np.isfinite(ionocal.predict(solutions, MODEL).mean_mtecu).mean(axis=(1, 2))
    assert list(known) == [0, 0, 1, 1]
    assert "failed and is flagged: singular" in caplog.text


def test_splitting_the_targets_changes_nothing(monkeypatch):
    whole = ionocal.predict(simulated().solutions, MODEL)
    monkeypatch.setattr(pipeline, "_BLOCK_VALUES", 300)
    monkeypatch.setenv("IONOCAL_NUM_THREADS", "2")
    np.testing.assert_allclose(
        ionocal.predict(simulated().solutions, MODEL).mean_mtecu, whole.mean_mtecu, atol=1e-7
    )


@pytest.mark.parametrize(("hpd_km", "warned"), [(15, False), (2000, True)])
def test_it_warns_when_the_model_does_not_help(hpd_km, warned, caplog):
    model = model_of(replace(MODEL.segments[0].ionosphere, hpd_km=hpd_km), 100 if warned else 1)
    ionocal.predict(simulated().solutions, model)
    assert ("did not help" in caplog.text) == warned


def test_flow_does_not_quietly_fill_a_slot_without_solutions():
    model = model_of(MODEL.segments[0].ionosphere.drifting((50, 0), 600))
    prediction = ionocal.predict(changed(simulated().solutions, 1, np.nan), model)
    assert list(np.isfinite(prediction.mean_mtecu).mean(axis=(1, 2))) == [1, 0, 1, 1]
