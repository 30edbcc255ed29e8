from dataclasses import replace

import numpy as np
import pytest

import ionocal
from ionocal.fitting import optimise, search
from ionocal.fitting.family import Physical, State
from ionocal.fitting.likelihood import likelihood
from ionocal.jobs.simulate import Setup, simulate_in_memory
from ionocal.measurements.measured import Sample
from ionocal.model import PRESETS, Ionosphere, Noise
from ionocal.physics.scene import Scene
from ionocal.physics.solver import Effects
from tests.helpers import HBA, changed, model_of, rms, simulated


def errors_in_sigma(prediction, truth):
    return ((prediction.mean_mtecu - truth.tec_mtecu)[:, 1:]) / prediction.sigma_mtecu[:, 1:]


@pytest.mark.parametrize("preset", ["dawn", "dusk"])
def test_it_recovers_the_layer_and_nearly_reaches_the_exact_posterior(preset):
    drawn, truth = simulated(preset, slots=10, calibrators=24), PRESETS[preset]
    model = ionocal.fit(drawn.solutions)
    found = model.segments[0].ionosphere
    assert found.kernel == truth.kernel
    assert found.height_km == pytest.approx(truth.height_km, rel=0.1)
    assert found.hpd_km == pytest.approx(truth.hpd_km, rel=0.25)
    assert "height_km" not in model.segments[0].unconstrained
    fitted, exact = (
        ionocal.predict(drawn.solutions, each, drawn.truth.directions)
        for each in (model, model_of(preset))
    )
    assert rms(fitted.mean_mtecu - drawn.truth.tec_mtecu) < 1.05 * rms(
        exact.mean_mtecu - drawn.truth.tec_mtecu
    )
    assert 0.6 < np.mean(np.abs(errors_in_sigma(fitted, drawn.truth)) < 1) < 0.78


def test_it_withstands_what_solvers_do():
    usual = {
        "slots": 12,
        "calibrators": 24,
        "remove_station_mean": True,
        "clock_mtecu": 300,
        "noise_spread": 4,
    }
    faults = {
        "jumps": 0.02,
        "long_jumps": 3,
        "bad_facets": 1,
        "bad_stations": 1,
        "dead_stations": 1,
        "flags": 0.03,
    }
    drawn = simulated("turbulent", **usual, **faults)
    model = ionocal.fit(drawn.solutions, kernel="kolmogorov")
    noise = model.segments[0].noise
    assert (len(noise.bad_facets), len(noise.bad_stations)) == (1, 1)
    prediction = ionocal.predict(drawn.solutions, model, drawn.truth.directions)
    assert np.isnan(prediction.mean_mtecu).all(axis=(0, 2)).sum() == 2
    scores = errors_in_sigma(prediction, drawn.truth)
    assert 0.8 < rms(scores) < 1.25
    assert np.nanmax(np.abs(scores)) < 6
    factors = [value for name, value in noise.facet_factors.items() if name not in noise.bad_facets]
    assert 2 < max(factors) / min(factors) < 6


def test_pure_noise_constrains_no_layer_and_shows_no_flow():
    solutions = simulated(Ionosphere(fed_sigma_per_m3=0), noise=5.0, slots=8).solutions
    (segment,) = ionocal.fit(solutions, kernel="eq", flow=True).segments
    assert {"height_km", "hpd_km"} <= set(segment.unconstrained)
    assert segment.noise.level_mtecu == pytest.approx(5, rel=0.1)
    assert not segment.ionosphere.flows


def test_a_thin_layer_and_a_fixed_noise():
    thin = Ionosphere("m32", "shell", 200, 2, 10, 2e11)
    (segment,) = ionocal.fit(
        simulated(thin, slots=6).solutions, kernel="m32", noise_mtecu=1.0
    ).segments
    assert segment.ionosphere.height_km == pytest.approx(200, rel=0.05)
    assert segment.ionosphere.thickness_km < 40
    assert segment.noise.level_mtecu == 1


def test_a_change_and_a_gap_each_end_a_segment():
    solutions = simulated("dusk", slots=50, interval=120).solutions
    stormy = changed(solutions, slice(14, 28), 4 * solutions.tec_mtecu[14:28])
    model = ionocal.fit(stormy.read(np.r_[0:28, 40:50]), kernel="eq", layer="flat")
    levels = [segment.noise.level_mtecu for segment in model.segments]
    np.testing.assert_allclose(levels, [1, 4, 1], rtol=0.2)


@pytest.mark.parametrize("wind", [(35, 200), (260, 310)])
def test_it_finds_the_wind_and_gains_by_it(wind):
    drawn = simulated(PRESETS["dawn"].drifting(wind, 1000), slots=10, calibrators=16)
    model = ionocal.fit(drawn.solutions, kernel="m32", flow=True)
    found = model.segments[0].ionosphere
    assert found.wind_speed_m_per_s == pytest.approx(wind[0], rel=0.15)
    assert found.wind_heading_deg == pytest.approx(wind[1], abs=10)
    still = replace(
        model, segments=(replace(model.segments[0], ionosphere=replace(found, timescale_s=0)),)
    )
    flowing, alone = (
        ionocal.predict(drawn.solutions, each, drawn.truth.directions) for each in (model, still)
    )
    assert rms(flowing.mean_mtecu - drawn.truth.tec_mtecu) < 0.9 * rms(
        alone.mean_mtecu - drawn.truth.tec_mtecu
    )


def test_independent_slots_show_no_flow():
    solutions = simulated(slots=8).solutions
    assert not ionocal.fit(solutions, kernel="m32", flow=True).segments[0].ionosphere.flows


def test_a_dead_remote_station_is_not_taken_for_the_reference():
    solutions = simulated(slots=8, unreferenced=True, remove_station_mean=True).solutions
    model = ionocal.fit(changed(solutions, (slice(None), 11), 0), kernel="m32")
    assert model.segments[0].noise.bad_stations == (solutions.stations.names[11],)


def test_quiet_solutions_that_no_layer_explains_end_at_the_limits_with_a_warning(
    caplog, monkeypatch
):
    """Each facet sees a gradient of its own, as only an infinitely high layer would give."""
    solutions, rng = simulated(slots=6, calibrators=7).solutions, np.random.default_rng(0)
    stations_km = Scene.of(solutions.stations).stations_km[:, :2]
    tec_mtecu = stations_km @ rng.normal(0, 0.2, (6, 2, 7)) + rng.normal(0, 0.03, (6, 16, 7))
    evaluations = []
    monkeypatch.setattr(
        optimise, "likelihood", lambda *given: evaluations.append(0) or likelihood(*given)
    )
    (segment,) = ionocal.fit(replace(solutions, tec_mtecu=tec_mtecu), kernel="m32").segments
    assert segment.ionosphere.bottom_km == pytest.approx(2000, rel=1e-3)
    assert "height_km" in segment.unconstrained
    assert "may not be the ionosphere's" in caplog.text
    assert len(evaluations) < 150


@pytest.mark.parametrize("kernel", ["m12", "kolmogorov"])
def test_uneven_noise_does_not_hide_which_rough_kernel_it_is(kernel):
    model = model_of(replace(PRESETS["turbulent"], kernel=kernel), 1.5)
    effects = Effects(noise_spread=5, remove_station_mean=True)
    drawn = simulate_in_memory(Setup(model, HBA, 16, 6, 16, effects=effects))
    fitted = ionocal.fit(drawn.solutions)
    assert fitted.segments[0].ionosphere.kernel == kernel
    prediction = ionocal.predict(drawn.solutions, fitted, drawn.truth.directions)
    assert 0.62 < np.mean(np.abs(errors_in_sigma(prediction, drawn.truth)) < 1) < 0.76


def test_offsets_of_remote_stations_do_not_loosen_the_core():
    setup = Setup(model_of("dusk", 10), HBA, 6, 0, 8)
    solutions, rng = simulate_in_memory(setup).solutions, np.random.default_rng(0)
    remote = np.char.startswith(HBA.names, "RS")[:, None]
    offsets_mtecu = rng.normal(size=(8, len(HBA), 1)) * np.where(remote, 200, 3)
    solutions = replace(solutions, tec_mtecu=solutions.tec_mtecu + offsets_mtecu)
    family, samples = Physical("eq", "flat"), [Sample.of(solutions, Scene.of(HBA))]
    values = {name: prior.centre for name, prior in family.priors.items()}
    start = State(values | {"station_mtecu": 120, "station_10km_mtecu": 20}, Noise(10.0), True)
    assert search.refine(family, samples, start)[0].values["station_mtecu"] < 30
