from dataclasses import replace

import numpy as np
import pytest

import ionocal
from ionocal.fitting import search
from ionocal.fitting.family import Physical, State
from ionocal.jobs.execution import Runner
from ionocal.jobs.fit import FitOptions, fit_model, plain_family
from ionocal.jobs.opening import usable_survey
from ionocal.jobs.predict import collect, make_request
from ionocal.jobs.simulate import Setup, simulate_in_memory
from ionocal.model import PRESETS, Ionosphere, Noise
from ionocal.physics.scene import Scene
from ionocal.simulation.solver_effects import Effects
from tests.helpers import HBA, SMALL_ARRAY, changed, model_of, rms, simulated

pytestmark = pytest.mark.slow


def fit_one_scale(solutions, kernel="m32", **options):
    """With a known kernel and none of the further terms, which is quick."""
    options = FitOptions(kernel, single_scale=True, **options)
    return fit_model(solutions, usable_survey(solutions), options, Runner())


def errors_in_sigma(prediction, truth):
    return ((prediction.mean_mtecu - truth.tec_mtecu)[:, 1:]) / prediction.sigma_mtecu[:, 1:]


@pytest.mark.parametrize("preset", ["dawn", "dusk"])
def test_it_recovers_the_layer_and_nearly_reaches_the_exact_posterior(preset):
    drawn, truth = simulated(preset, slots=10, calibrators=24), PRESETS[preset]
    model = ionocal.fit(drawn.solutions)
    found = model.segments[0].ionosphere
    assert (found.kernel, found.elongation, found.wave_sigma_per_m3, found.flows) == (
        truth.kernel,
        1,
        0,
        False,
    )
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
    model = ionocal.fit(drawn.solutions, kernel="kolmogorov", flow=False)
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
    (segment,) = fit_one_scale(solutions, "eq", flow=True).segments
    assert {"height_km", "hpd_km"} <= set(segment.unconstrained)
    assert segment.noise.level_mtecu == pytest.approx(5, rel=0.1)
    assert not segment.ionosphere.flows


def test_independent_slots_show_no_flow():
    solutions = simulated(slots=8).solutions
    assert not fit_one_scale(solutions, flow=True).segments[0].ionosphere.flows


def test_a_thin_layer_and_a_fixed_noise():
    thin = Ionosphere("m32", "shell", 200, 2, 10, 2e11)
    (segment,) = ionocal.fit(
        simulated(thin, slots=6).solutions, kernel="m32", noise_mtecu=1.0, flow=False
    ).segments
    assert segment.ionosphere.height_km == pytest.approx(200, rel=0.05)
    assert segment.ionosphere.thickness_km < 40
    assert segment.noise.level_mtecu == 1


def test_a_change_and_a_gap_each_end_a_segment():
    solutions = simulated("dusk", slots=50, interval=120).solutions
    stormy = changed(solutions, slice(14, 28), 4 * solutions.tec_mtecu[14:28])
    model = fit_one_scale(stormy.read(np.r_[0:28, 40:50]), kernel="eq", layer="flat", flow=False)
    levels = [segment.noise.level_mtecu for segment in model.segments]
    np.testing.assert_allclose(levels, [1, 4, 1], rtol=0.2)


def test_it_finds_a_slow_wind_and_gains_by_it():
    wind = (35, 200)
    drawn = simulated(PRESETS["dawn"].drifting(wind, 1000), slots=10, calibrators=16)
    model = fit_one_scale(drawn.solutions, flow=True)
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


def test_a_wind_that_turns_between_segments_is_found_again():
    winds = [(60, 40), (260, 310)]
    skies = [PRESETS["dawn"].drifting(wind, 1000) for wind in winds]
    parts = [simulated(sky, slots=10, calibrators=16).solutions for sky in skies]
    times_mjd_s = parts[0].times_mjd_s + np.array([[0], [86164.09]])  # under the same sky again
    tec_mtecu = np.concatenate([part.tec_mtecu for part in parts])
    night = replace(parts[0], times_mjd_s=times_mjd_s.ravel(), tec_mtecu=tec_mtecu)
    found = [each.ionosphere for each in fit_one_scale(night).segments]
    np.testing.assert_allclose([each.wind_speed_m_per_s for each in found], [60, 260], 0.15)
    np.testing.assert_allclose([each.wind_heading_deg for each in found], [40, 310], atol=10)


def test_a_dead_remote_station_is_not_taken_for_the_reference():
    solutions = simulated(slots=8, unreferenced=True, remove_station_mean=True).solutions
    solutions = changed(solutions, (slice(None), 11), 0)
    prediction = ionocal.predict(solutions, fit_one_scale(solutions, flow=False))
    assert list(np.flatnonzero(np.isnan(prediction.mean_mtecu).any(axis=(0, 2)))) == [11]


def test_quiet_solutions_that_no_layer_explains_end_at_the_limits_with_a_warning(caplog):
    """Each facet sees a gradient of its own, as only an infinitely high layer would give."""
    solutions, rng = simulated(slots=6, calibrators=7).solutions, np.random.default_rng(0)
    stations_km = Scene.of(solutions.stations).stations_km[:, :2]
    tec_mtecu = stations_km @ rng.normal(0, 0.2, (6, 2, 7)) + rng.normal(0, 0.03, (6, 16, 7))
    spoiled = replace(solutions, tec_mtecu=tec_mtecu)
    model = fit_one_scale(spoiled, flow=False)
    targets = simulated(slots=6, calibrators=7).truth.directions
    sigma_mtecu = ionocal.predict(spoiled, model, targets).sigma_mtecu
    assert 0.5 < rms(sigma_mtecu) / rms(tec_mtecu - tec_mtecu[:, :1]) < 2
    (segment,) = model.segments
    assert segment.ionosphere.bottom_km == pytest.approx(2000, rel=1e-3)
    assert "height_km" in segment.unconstrained
    assert "may not be the ionosphere's" in caplog.text


@pytest.mark.parametrize("kernel", ["m12", "kolmogorov"])
def test_uneven_noise_does_not_hide_which_rough_kernel_it_is(kernel):
    model = model_of(replace(PRESETS["turbulent"], kernel=kernel), 1.5)
    effects = Effects(noise_spread=5, remove_station_mean=True)
    drawn = simulate_in_memory(Setup(model, HBA, 16, 6, 16, effects=effects))
    fitted = ionocal.fit(drawn.solutions, flow=False)
    assert fitted.segments[0].ionosphere.kernel == kernel
    prediction = ionocal.predict(drawn.solutions, fitted, drawn.truth.directions)
    assert 0.62 < np.mean(np.abs(errors_in_sigma(prediction, drawn.truth)) < 1) < 0.76


def test_offsets_of_remote_stations_do_not_loosen_the_core():
    setup = Setup(model_of("dusk", 10), HBA, 6, 0, 8)
    solutions, rng = simulate_in_memory(setup).solutions, np.random.default_rng(0)
    remote = np.char.startswith(HBA.names, "RS")[:, None]
    offsets_mtecu = rng.normal(size=(8, len(HBA), 1)) * np.where(remote, 200, 3)
    solutions = replace(solutions, tec_mtecu=solutions.tec_mtecu + offsets_mtecu)
    family = Physical("eq", "flat", frozenset({"facets"}))
    samples = [usable_survey(solutions).measure(solutions, np.arange(8))]
    start = State({"station_mtecu": 120, "station_10km_mtecu": 20}, Noise(10.0), True)
    start = replace(start, values=search.first_guess(family, samples, None).values | start.values)
    assert search.settle(family, samples, start)[0].values["station_mtecu"] < 30


def test_it_finds_the_elongation_and_lists_comparable_evidence():
    ducts = replace(PRESETS["dawn"], layer="shell", elongation=8)
    model = ionocal.fit(
        simulated(ducts, slots=8, calibrators=16).solutions, kernel="m32", flow=False
    )
    found = model.segments[0].ionosphere
    assert found.elongation == pytest.approx(8, rel=0.3)
    assert found.field_inclination_deg == pytest.approx(68, abs=1)
    assert model.log_evidence["m32+elongation"] == 0 > 20 + model.log_evidence["m32"]
    assert found.wave_sigma_per_m3 == 0


def test_one_direction_predicts_other_stations_and_is_honest_about_other_directions(caplog):
    sky = replace(PRESETS["dawn"], layer="shell").drifting((90, 120), 2000)
    drawn = simulate_in_memory(
        Setup(model_of(sky, 0.3), SMALL_ARRAY, 1, 6, 30, radius_deg=3, seed=1)
    )
    solutions = changed(drawn.solutions, (slice(None), 8), np.nan)
    model, found = ionocal.fit(solutions, kernel="m32"), usable_survey(solutions)
    assert model.segments[0].ionosphere.flows
    request = make_request(
        solutions, found, solutions.directions + drawn.truth.directions, fill_stations=True
    )
    prediction, report = collect(request, model, Runner())
    assert rms((prediction.mean_mtecu - drawn.solutions.tec_mtecu[..., :1])[:, 8, 0]) < 0.8
    assert report.summary()["leave_one_station_out"]["values"] > 0
    assert "height is a guess" in caplog.text
    errors = (prediction.mean_mtecu[..., 1:] - drawn.truth.tec_mtecu)[:, 1:]
    assert 0.6 < rms(errors / prediction.sigma_mtecu[:, 1:, 1:]) < 1.4
    certain = collect(request, model.changed("alternatives", lambda _: ()), Runner())[0]
    assert prediction.sigma_mtecu[..., 1:].mean() > 1.02 * certain.sigma_mtecu[..., 1:].mean()


def test_three_stations_and_hundreds_of_directions():
    array = HBA.take(np.array([2, 19, 20]))
    drawn = simulate_in_memory(Setup(model_of("dawn", 0.05), array, 250, 60, 1, radius_deg=12))
    model = fit_one_scale(drawn.solutions)
    prediction = ionocal.predict(drawn.solutions, model, drawn.truth.directions)
    exact = ionocal.predict(drawn.solutions, model_of("dawn", 0.05), drawn.truth.directions)
    errors = [rms(each.mean_mtecu - drawn.truth.tec_mtecu) for each in (prediction, exact)]
    assert errors[0] < 1.1 * errors[1] < 0.8 * rms(drawn.truth.tec_mtecu)
    assert 0.75 < rms(errors_in_sigma(prediction, drawn.truth)) < 1.3


def test_fine_structure_that_passed_for_noise_is_given_back():
    """The first guess takes a rough sky for noise, and each step back gains little."""
    array, sky = HBA.take(np.array([2, 19, 20])), replace(PRESETS["dawn"], kernel="m12")
    solutions = simulate_in_memory(
        Setup(model_of(sky, 0.2), array, 150, 0, 1, radius_deg=6)
    ).solutions
    samples = [usable_survey(solutions).measure(solutions, np.arange(1))]
    family = replace(plain_family(samples, "flat"), kernel="m12")
    state = search.settle(family, samples, search.first_guess(family, samples, None))[0]
    assert state.noise.level_mtecu == pytest.approx(0.2, rel=0.3)


def test_misplaced_calibrators_are_found_and_kept_to_their_own_facets():
    drawn = simulated(slots=16, calibrators=20, astrometry_arcsec=1.5)
    true = (
        Setup(model_of("dawn"), SMALL_ARRAY, 20, slots=16, effects=Effects(astrometry_arcsec=1.5))
        .solver()
        .offsets_arcsec
    )
    model = ionocal.fit(drawn.solutions, kernel="m32", layer="flat")
    error = model.segments[0].noise.offsets(drawn.solutions.directions) - true
    assert rms(error - error.mean(axis=0)) < 0.3 * rms(true)
    # Their mean over the field cannot be found, so the best model knows all but that.
    known = dict(zip(drawn.solutions.directions.names, true - true.mean(axis=0), strict=True))
    best = model_of("dawn").changed("noise", lambda each: replace(each.noise, offsets_arcsec=known))
    found, least, naive = (
        rms(
            ionocal.predict(drawn.solutions, each, drawn.truth.directions).mean_mtecu
            - drawn.truth.tec_mtecu
        )
        for each in (model, best, model_of("dawn"))
    )
    assert found < min(1.06 * least, 0.8 * naive)
    assert rms(ionocal.predict(drawn.solutions, model).mean_mtecu - drawn.solutions.tec_mtecu) < 1.1


def test_a_slow_wave_over_a_few_facets_is_not_taken_for_misplaced_calibrators():
    solutions = simulated(slots=8, calibrators=6).solutions
    stations_km = Scene.of(solutions.stations).stations_km[:, :2]
    tilts_mtecu = stations_km @ np.random.default_rng(0).normal(0, 2, (2, 6))
    lasting = replace(solutions, tec_mtecu=solutions.tec_mtecu + tilts_mtecu)
    assert not fit_one_scale(lasting, flow=False).segments[0].noise.offsets_arcsec


def test_the_fit_is_a_gpflow_model_that_any_optimiser_can_train(capsys):
    from ionocal.fitting.tensorflow import gpflow

    solutions = simulated().solutions
    start = model_of(
        replace(PRESETS["dawn"], height_km=320, station_mtecu=0.1, station_10km_mtecu=0.1)
    )
    newton, other = (ionocal.gpflow_model(solutions, start) for _ in range(2))
    for model in (newton, other):
        for parameter in (model.thickness_km, model.station_mtecu, model.station_10km_mtecu):
            gpflow.set_trainable(parameter, False)
    gpflow.utilities.print_summary(newton)
    assert "bottom_km" in (printed := capsys.readouterr().out)
    assert "LogNormal" in printed
    before = float(newton.training_loss())
    newton.optimise()
    gpflow.optimizers.Scipy().minimize(
        other.training_loss, other.trainable_variables, options={"maxiter": 40}
    )
    assert float(newton.training_loss()) == pytest.approx(float(other.training_loss()), abs=0.5)
    assert float(newton.training_loss()) < before - 10
    found = newton.to_model().segments[0].ionosphere
    assert (found.thickness_km, found.height_km) == (100, pytest.approx(250, rel=0.1))
