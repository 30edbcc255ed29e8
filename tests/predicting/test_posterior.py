"""Every shortcut against the dense posterior: means to 0.1 sigma (rms), sigmas to 3% (rms)."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import ionocal
from ionocal.cleaning.slots import slot_design
from ionocal.fitting.likelihood import likelihood
from ionocal.gp import choice, pivots
from ionocal.gp.choice import posterior_for_targets
from ionocal.gp.conditional import Conditional
from ionocal.gp.dense import DensePosterior
from ionocal.gp.held_out import hold_out
from ionocal.gp.lowrank import LowRankPosterior
from ionocal.gp.rows import covariance_for
from ionocal.jobs import predict as pipeline
from ionocal.jobs.execution import Runner
from ionocal.jobs.opening import usable_survey
from ionocal.jobs.simulate import Setup, simulate_in_memory
from ionocal.model import PRESETS, Noise
from ionocal.physics.covariance import choose_rules, physical_covariance
from ionocal.physics.scene import Scene
from ionocal.physics.sky import separations_rad
from ionocal.predicting import knots
from ionocal.simulation.solver_effects import Effects
from tests.helpers import HBA, SMALL_ARRAY, changed, dense_posterior, model_of, rms, simulated

WINDY = replace(PRESETS["dawn"].drifting((90, 60), 600), station_mtecu=2.0)


@pytest.fixture(params=["low rank", "dense"])
def either_posterior(request, monkeypatch):
    """Designs as small as these get the low-rank one, unless they are told otherwise."""
    if request.param == "dense":
        monkeypatch.setattr(choice, "_DENSE_ROWS", range(10_000))
        monkeypatch.setattr(choice, "_DENSE_SHARE", 0)


def assert_close(prediction, slots, references):
    mean, sigma = (np.array(each)[:, 1:] for each in zip(*references, strict=True))
    assert rms((prediction.mean_mtecu[slots, 1:] - mean) / sigma) < 0.1
    np.testing.assert_allclose(prediction.sigma_mtecu[slots, 1:], sigma, rtol=0.15)
    assert rms(prediction.sigma_mtecu[slots, 1:] / sigma - 1) < 0.03


def without_outliers(solutions, prediction):
    return changed(solutions, prediction.outliers, np.nan)


@pytest.mark.parametrize(
    ("preset", "noise"), [("dawn", 1), ("dusk", 1), ("dusk", 0.2), ("turbulent", 1.5)]
)
@pytest.mark.slow
def test_an_hour_with_flags_matches_the_dense_posterior(preset, noise):
    model = model_of(preset, noise)
    setup = Setup(
        model, HBA, 12, 4, 30, 120, field_deg=(140, 40), effects=Effects(flags=0.05), seed=2
    )
    drawn = simulate_in_memory(replace(setup, start_mjd_s=5028549120.0))
    prediction = ionocal.predict(drawn.solutions, model, drawn.truth.directions)
    kept, slots = without_outliers(drawn.solutions, prediction), [1, 5, 9, 13, 16, 20, 24, 28]
    segment, targets = model.segments[0], drawn.truth.directions
    assert_close(
        prediction, slots, [dense_posterior(kept, segment, targets, slot) for slot in slots]
    )


def test_denoising_with_a_whole_facet_flagged_and_pivots_taken_in_rounds(monkeypatch):
    monkeypatch.setattr(pivots, "_CANDIDATES", 50)
    model = model_of(replace(PRESETS["turbulent"], station_mtecu=30, station_10km_mtecu=20))
    solutions = changed(simulated("turbulent").solutions, (1, slice(None), 3), np.nan)
    prediction = ionocal.predict(solutions, model)
    references = [
        dense_posterior(solutions, model.segments[0], solutions.directions, s) for s in range(4)
    ]
    assert_close(prediction, slice(None), references)


@pytest.mark.parametrize("persistence", [0, 0.7])
@pytest.mark.usefixtures("either_posterior")
def test_flow_matches_the_dense_posterior_at_edges_and_between_slots(persistence):
    drawn = simulated(WINDY, slots=8, flags=0.05)
    solutions, targets = drawn.solutions.read(np.array([0, 1, 2, 3, 6, 7])), drawn.truth.directions
    noise = Noise(1.0, facet_persistence=dict.fromkeys(solutions.directions.names, persistence))
    segment = replace(model_of(WINDY).segments[0], noise=noise)
    windows = {0: (0, [1]), 30: (1, [0, 2]), 70: (2, [1, 3]), 130: (3, [2, 4]), 210: (5, [4])}
    times = solutions.times_mjd_s[0] + np.array(list(windows), float)
    request = pipeline.make_request(solutions, usable_survey(solutions), targets, times_mjd_s=times)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            knots, "find_outliers", lambda _, values, **rest: (np.zeros(values.shape, bool), None)
        )
        prediction, _ = pipeline.collect(
            request, replace(model_of(WINDY), segments=(segment,)), Runner()
        )
    references = [
        dense_posterior(solutions, segment, targets, *window, time_mjd_s=time)
        for window, time in zip(windows.values(), times, strict=True)
    ]
    assert_close(prediction, slice(None), references)


def test_flow_leaves_no_seam_between_blocks(monkeypatch):
    drawn = simulated(WINDY, slots=8, flags=0.05)
    whole = ionocal.predict(drawn.solutions, model_of(WINDY), drawn.truth.directions)
    monkeypatch.setattr(pipeline, "_BLOCK_SLOTS", 3)
    parts = ionocal.predict(drawn.solutions, model_of(WINDY), drawn.truth.directions)
    assert (
        np.abs((parts.mean_mtecu - whole.mean_mtecu)[:, 1:] / whole.sigma_mtecu[:, 1:]).max() < 0.15
    )
    np.testing.assert_allclose(parts.sigma_mtecu, whole.sigma_mtecu, rtol=0.02)


def test_a_large_array_with_one_posterior_at_a_time_gets_the_same_prediction(monkeypatch):
    drawn = simulated(WINDY, slots=8, flags=0.05)
    solutions = changed(drawn.solutions, (6, 3, 2), drawn.solutions.tec_mtecu[6, 3, 2] + 12)
    both = ionocal.predict(solutions, model_of(WINDY), drawn.truth.directions)
    monkeypatch.setattr(knots, "_SIDE_BY_SIDE_ROWS", 0)
    single = ionocal.predict(solutions, model_of(WINDY), drawn.truth.directions)
    assert single.outliers[6, 3, 2]
    references = list(zip(both.mean_mtecu, both.sigma_mtecu, strict=True))
    assert_close(single, slice(None), references)


def test_repeated_values_are_not_counted_twice():
    solutions = simulated(WINDY, slots=8).solutions
    copies = changed(solutions, slice(None), solutions.tec_mtecu[0])
    alone = ionocal.predict(solutions.read(np.array([1])), model_of(WINDY))
    np.testing.assert_allclose(
        ionocal.predict(copies, model_of(WINDY)).sigma_mtecu[1], alone.sigma_mtecu[0], 0.03
    )


def prepared():
    solutions = simulated(flags=0.1).solutions
    sample = usable_survey(solutions).measure(solutions, np.arange(2))
    design = slot_design(sample, Noise(1.0))
    return sample, design, choose_rules(PRESETS["dawn"], design.rays)


def textbook_evidence(ionosphere, rules, design):
    design, total = design, 0.0
    matrix = physical_covariance(ionosphere, rules).matrix(design.rays, design.rays) + np.eye(
        len(design)
    )
    for values in design.values_mtecu:
        rows = [np.flatnonzero((design.facet == f) & np.isfinite(values)) for f in range(12)]
        unit = np.eye(len(design))
        differences = np.vstack([unit[each[1:]] - unit[each[0]] for each in rows])
        total += stats.multivariate_normal(cov=differences @ matrix @ differences.T).logpdf(
            differences @ np.nan_to_num(values)
        )
    return total


@pytest.mark.usefixtures("either_posterior")
def test_evidence_and_its_gradient_match_scipy():
    (_, design, rules), model = prepared(), PRESETS["dawn"]
    covariance = physical_covariance(model, rules)
    found = posterior_for_targets(covariance, design, 1e-4).log_evidence(design.values_mtecu)
    assert found == pytest.approx(textbook_evidence(model, rules, design), abs=0.01)
    result = likelihood(covariance, design, {}, ["height_km", "hpd_km"])
    for name in ("height_km", "hpd_km"):
        up, down = (
            textbook_evidence(replace(model, **{name: getattr(model, name) + d}), rules, design)
            for d in (0.01, -0.01)
        )
        assert result.gradient[result.names.index(name)] == pytest.approx(
            (up - down) / 0.02, rel=2e-3
        )


@pytest.mark.usefixtures("either_posterior")
def test_leaving_a_facet_out_is_predicting_without_it():
    sample, design, rules = prepared()
    posterior = posterior_for_targets(physical_covariance(PRESETS["dawn"], rules), design, 1e-4)
    held = hold_out(
        posterior,
        posterior.condition(design.values_mtecu),
        sample,
        np.ones(design.values_mtecu.shape),
    )
    facet = int(np.argmax(np.isfinite(sample.tec_mtecu[0, 0])))
    solutions = simulated(flags=0.1).solutions
    others, target = solutions.towards(np.delete(np.arange(12), facet)), sample.facets.take([facet])
    others = replace(others, times_mjd_s=others.times_mjd_s + 15)
    mean, sigma = dense_posterior(others, model_of("dawn").segments[0], target, 0)
    predicted = held.prediction_mtecu[0, :, facet]
    np.testing.assert_allclose(predicted - predicted[0], mean[:, 0], atol=0.03)
    order = np.roll(np.arange(16), -held.base[0, facet])
    rebased = replace(
        others, stations=others.stations.take(order), tec_mtecu=others.tec_mtecu[:, order]
    )
    sigma = dense_posterior(rebased, model_of("dawn").segments[0], target, 0)[1][1:, 0]
    found = np.sqrt(held.variance_mtecu2[0, order[1:], facet])
    np.testing.assert_allclose(found, np.hypot(sigma, 2**0.5) + 0 * found, 0.01)


@pytest.mark.usefixtures("either_posterior")
def test_means_towards_the_calibrators_match_the_dense_posterior():
    _, design, rules = prepared()
    posterior = posterior_for_targets(physical_covariance(PRESETS["dawn"], rules), design, 1e-4)
    solutions = simulated(flags=0.1).solutions
    solutions = replace(solutions, times_mjd_s=solutions.times_mjd_s + 15)
    targets = solutions.directions + simulated().truth.directions
    rays = Scene.of(solutions.stations).rays(targets, solutions.times_mjd_s[0])
    means = Conditional.of(posterior, design.values_mtecu).means(rays)[0].reshape(16, -1)
    expected = dense_posterior(solutions, model_of("dawn").segments[0], targets, 0)[0]
    np.testing.assert_allclose(means - means[0], expected, atol=0.05)


@pytest.mark.parametrize("jump_mtecu", [80, -50])
def test_jumps_in_neighbouring_facets_do_not_mask_each_other(jump_mtecu):
    drawn, rng = simulated("turbulent", 1.5, slots=12, calibrators=40), np.random.default_rng(0)
    radec_rad = drawn.solutions.directions.radec_rad
    neighbours = np.argsort(separations_rad(radec_rad, radec_rad))[:, :4]
    jumps = np.zeros(drawn.solutions.tec_mtecu.shape, bool)
    for slot in jumps:
        for station in rng.choice(np.arange(10, 16), 2, replace=False):
            slot[station, rng.choice(neighbours)] = True
    solutions = changed(drawn.solutions, jumps, drawn.solutions.tec_mtecu[jumps] + jump_mtecu)
    prediction = ionocal.predict(solutions, model_of("turbulent", 1.5), drawn.truth.directions)
    assert prediction.outliers[jumps].all()
    assert prediction.outliers[~jumps].sum() < 3
    assert np.all(
        np.abs(prediction.mean_mtecu - drawn.truth.tec_mtecu) <= 5 * prediction.sigma_mtecu
    )


@pytest.mark.parametrize("flows", [False, True])
@pytest.mark.usefixtures("either_posterior")
def test_a_noise_table_counts_slot_by_slot_and_value_by_value(flows):
    drawn, rng = simulated(WINDY, slots=8, flags=0.05), np.random.default_rng(0)
    levels = np.array([1, 1, 1.5, 1, 6, 1, 1, 2])[:, None, None]
    solutions = replace(drawn.solutions, sigma_mtecu=levels * rng.uniform(1, 1.6, (8, 16, 12)))
    model = model_of(WINDY if flows else replace(WINDY, timescale_s=0), 0)
    prediction = ionocal.predict(solutions, model, drawn.truth.directions)
    kept, slots = without_outliers(solutions, prediction), [1, 2, 4, 5]
    references = [
        dense_posterior(kept, model.segments[0], drawn.truth.directions, s, (s - 1, s + 1) * flows)
        for s in slots
    ]
    mean, sigma = (np.array(each)[:, 1:] for each in zip(*references, strict=True))
    assert rms((prediction.mean_mtecu[slots, 1:] - mean) / sigma) < 0.1
    assert rms(prediction.sigma_mtecu[slots, 1:] / sigma - 1) < 0.06


@pytest.mark.usefixtures("either_posterior")
def test_further_neighbours_match_the_dense_posterior():
    drawn = simulated(WINDY, slots=8, flags=0.05)
    model = model_of(WINDY).changed("neighbour_strides", lambda _: (1, 3))
    prediction = ionocal.predict(drawn.solutions, model, drawn.truth.directions)
    kept, windows = without_outliers(drawn.solutions, prediction), {1: (0, 2, 4), 4: (1, 3, 5, 7)}
    references = [
        dense_posterior(kept, model.segments[0], drawn.truth.directions, *each)
        for each in windows.items()
    ]
    assert_close(prediction, list(windows), references)


def test_thinning_the_neighbours_of_a_full_array_costs_little_against_the_dense_posterior():
    model = model_of(WINDY)
    drawn = simulate_in_memory(Setup(model, HBA, 8, 6, 3))
    prediction = ionocal.predict(drawn.solutions, model, drawn.truth.directions)
    kept = without_outliers(drawn.solutions, prediction)
    mean, sigma = dense_posterior(kept, model.segments[0], drawn.truth.directions, 1, (0, 2))
    # Thinning leaves data out, so its sigma is the larger, by the variance of the mean's change.
    ratio = rms(prediction.sigma_mtecu[1, 1:] / sigma[1:])
    assert 0.99 < ratio < 1.1
    assert rms((prediction.mean_mtecu[1, 1:] - mean[1:]) / sigma[1:]) < 0.4


@pytest.mark.slow
def test_many_targets_and_close_stations_match_the_dense_posterior():
    """So many targets are interpolated between stations; every fourth of them is compared."""
    model = model_of(replace(PRESETS["turbulent"], station_mtecu=20.0), 1.5)
    drawn = simulate_in_memory(Setup(model, HBA, 8, 60, 40, 4, effects=Effects(flags=0.05)))
    reference = 55  # a remote one, whose own doubt is in every sigma
    order = np.roll(np.arange(len(HBA)), -reference)
    solutions = changed(drawn.solutions, (20, 7), np.nan)
    solutions = replace(
        solutions, stations=HBA.take(order), tec_mtecu=solutions.tec_mtecu[:, order]
    )
    targets = drawn.truth.directions
    request = pipeline.make_request(
        solutions,
        usable_survey(solutions),
        targets,
        reference=HBA.names[reference],
        fill_stations=True,
    )
    found, _ = pipeline.collect(request, model, Runner())
    kept, some = without_outliers(solutions, found), np.arange(0, len(targets), 4)
    found = replace(
        found, mean_mtecu=found.mean_mtecu[..., some], sigma_mtecu=found.sigma_mtecu[..., some]
    )
    slots = [10, 20]
    exact = [dense_posterior(kept, model.segments[0], targets.take(some), s) for s in slots]
    assert_close(found, slots, exact)


@pytest.mark.parametrize(("wave_per_m3", "noise_mtecu"), [(1.3e10, 1.0), (6e10, 0.25)])
def test_rounding_in_a_strong_wave_does_not_change_sigma(wave_per_m3, noise_mtecu):
    sky = replace(PRESETS["turbulent"], wave_sigma_per_m3=wave_per_m3, wave_stretch=9)
    model = model_of(sky, noise_mtecu)
    drawn = simulate_in_memory(Setup(model, HBA, 16, 2, 1))
    targets = drawn.truth.directions + drawn.solutions.directions.take(np.arange(2))
    prediction = ionocal.predict(drawn.solutions, model, targets)
    assert_close(prediction, [0], [dense_posterior(drawn.solutions, model.segments[0], targets, 0)])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("calibrators", "noise_mtecu", "fed_sigma_per_m3", "elongation"),
    [(30, 0.1, 1.2e10, 3), (20, 0.2, 4e9, 12)],
)
def test_quiet_solutions_do_not_take_numerical_errors_for_knowledge(
    calibrators, noise_mtecu, fed_sigma_per_m3, elongation, caplog, monkeypatch
):
    sky = replace(
        PRESETS["turbulent"].drifting((77, 94), 20_000),
        thickness_km=400 if elongation > 3 else 310,
        height_km=255,
        hpd_km=20,
        fed_sigma_per_m3=fed_sigma_per_m3,
        wave_sigma_per_m3=2.4e10,
        wave_hpd_km=32,
        wave_stretch=22,
        elongation=elongation,
        field_inclination_deg=67.7,
        field_declination_deg=1.4,
    )
    model = model_of(sky, noise_mtecu)
    drawn = simulate_in_memory(Setup(model, SMALL_ARRAY, calibrators, 4, 3))
    targets = drawn.truth.directions
    prediction = ionocal.predict(drawn.solutions, model, targets)
    kept = without_outliers(drawn.solutions, prediction)
    assert_close(prediction, [0], [dense_posterior(kept, model.segments[0], targets, 0, [1])])
    assert "too quiet" not in caplog.text
    # If no finer rule is to be had, the user hears of it.
    monkeypatch.setattr(
        "ionocal.gp.rows.choose_rules", lambda sky, rays, _: choose_rules(sky, rays, 0.01)
    )
    ionocal.predict(drawn.solutions, model, targets)
    assert "too quiet for the cubature" in caplog.text


@pytest.mark.parametrize(
    ("preset", "kind"), [("turbulent", DensePosterior), ("dusk", LowRankPosterior)]
)
def test_only_a_field_without_redundant_rows_gets_the_dense_posterior(preset, kind, monkeypatch):
    monkeypatch.setattr(choice, "_DENSE_ROWS", range(10_000))
    design = prepared()[1]
    assert isinstance(posterior_for_targets(covariance_for(PRESETS[preset], design), design), kind)
