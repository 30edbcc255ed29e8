"""A solution is a mean over its patch and over the solver's smoothing kernel."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import ionocal
from ionocal.analysis.tomography import condition_slot, density
from ionocal.formats.components import read_components
from ionocal.jobs import predict as predicting
from ionocal.jobs.simulate import layout, simulate_in_memory, simulate_slots
from ionocal.measurements.survey import survey
from ionocal.model import PRESETS, patches_of
from ionocal.physics import sky
from ionocal.physics.covariance import Covariance, choose_rules, physical_covariance
from ionocal.physics.scene import Scene
from ionocal.physics.units import MTECU_PER_KM_PER_DENSITY
from ionocal.refining.patches import Sources, few_rays
from ionocal.solutions import Directions
from tests import smoothing
from tests.gains import (
    BAND_HZ,
    MODEL,
    phase_error,
    read_gains,
    refined,
    setup_of,
    simulated_gains,
    write_gains,
)
from tests.helpers import model_of, rms

GAINS, TRUTH = simulated_gains()
RATES = (-8.44797245e6 / BAND_HZ)[:, None, None, None]


def with_rates(rates):
    tec_mtecu = simulate_in_memory(setup_of()).solutions.tec_mtecu
    return replace(GAINS, values=np.exp(1j * rates * tec_mtecu[:, None, ..., None]))


def solved_by_steps(gains, width_hz):
    """As DP3 does: a damped step towards the true gains, and then the smoothing, over and over."""
    distance = np.subtract.outer(BAND_HZ, BAND_HZ) / width_hz
    kernel = np.exp(-9 * distance**2) * (np.abs(distance) <= 0.5)
    values = gains.values
    for _ in range(60):
        values = np.einsum("fg,tg...->tf...", kernel, 0.8 * values + 0.2 * gains.values)
        values /= np.abs(values)
    return replace(gains, values=values)


def bend_rad(gains):
    """Of the calibrators' phases, beyond the best 1/frequency."""
    phases = np.angle(gains.values[:, :, :, :16] / with_rates(RATES).values)
    law = RATES / np.linalg.norm(RATES)
    return rms(phases - law * np.sum(law * phases, axis=1, keepdims=True))


@pytest.mark.parametrize("width_hz", [12e6, 30e6])
def test_the_bend_of_the_solvers_smoothing_is_taken_out(width_hz):
    given = solved_by_steps(with_rates(RATES), width_hz)
    output, found = refined(given, TRUTH.directions)
    assert found["smoothing_removed"]
    assert bend_rad(output) < 0.3 * bend_rad(given)


def test_a_third_order_term_is_no_smoothing():
    given = with_rates(RATES * (1 + 0.05 * (144e6 / BAND_HZ[:, None, None, None]) ** 2))
    assert not refined(given, TRUTH.directions)[1]["smoothing_removed"]


def test_each_station_has_its_own_width():
    narrow, wide = (solved_by_steps(with_rates(RATES), width_hz) for width_hz in (12e6, 40e6))
    given = wide.changed(np.s_[:, :, 13:], narrow.values[:, :, 13:])
    assert bend_rad(refined(given, TRUTH.directions)[0]) < 0.3 * bend_rad(given)


@pytest.mark.slow
@pytest.mark.parametrize(("band", "reference_hz"), [("HBA", 0), ("LBA", 54e6)])
def test_the_bend_is_taken_out_of_what_dp3_solved(tmp_path, band, reference_hz):
    options = "s.smoothnessconstraint=15e6", f"s.smoothnessreffrequency={reference_hz}"
    before, after, _ = smoothing.bends_before_and_after(
        smoothing.observed(tmp_path, band), *options
    )
    assert after < 0.25 * before


def sources_of(rows, calibrators, columns=""):
    lines = (
        f"s{n}, {kind}, {patch}, {ra}rad, {dec}rad, {rest}"
        for n, (kind, patch, ra, dec, rest) in enumerate(rows)
    )
    Path("sky.txt").write_text(
        "\n".join([f"format = Name, Type, Patch, Ra, Dec, I{columns}", *lines])
    )
    return Sources.of(read_components(Path("sky.txt"), 150e6), calibrators, 150e6)


def test_a_patch_is_its_mean_by_flux_squared_and_components_of_one_source_add_up_first():
    listed = Directions(("[a]",), np.array([[0.1, 0.0]]))
    parts = [("POINT", "a", 0.1, 0, 1.5), ("POINT", "a", 0.1, 0, 1), ("POINT", "a", 0.1, 0, -0.5)]
    sources = sources_of([*parts, ("POINT", "a", 0.105, 0, 1)], listed)
    rays = sources.solved(listed).patch_rays[0]
    np.testing.assert_allclose(rays, [[0.1, 0, 0.8], [0.105, 0, 0.2]], atol=1e-8)
    assert sources.are_solved
    assert not sources_of([("POINT", "b", 0.1, 0, 1)], listed).are_solved
    facets = listed + Directions(("new",), np.array([[0.106, 0.0]]))
    assert list(sources.stand_for(facets, 1, np.arange(2))) == [0, -1]


def test_a_source_counts_as_bright_as_it_is_in_the_band_and_less_if_it_is_resolved():
    columns = ", ReferenceFrequency='75e6', SpectralIndex, LogarithmicSI, MajorAxis, MinorAxis"
    rows = [
        ("POINT", "a", 0.10, 0, "8, , [-1.0, -3.321928], true"),
        ("POINT", "a", 0.11, 0, "2, , [0.5, 0.5], false"),
        ("GAUSSIAN", "a", 0.12, 0, "4, , [nan], , 90, 90"),
    ]
    sources = sources_of(rows, Directions(("a",), np.array([[0.1, 0.0]])), columns)
    assert list(sources.names) == ["s1", "s0", "s2"]
    np.testing.assert_allclose(sources.weights, [9, 4, 1.6], rtol=1e-5)


def test_a_few_rays_stand_for_thousands_of_sources():
    """They are judged by the model's own covariance, against all the sources."""
    rng, centre = np.random.default_rng(0), GAINS.directions.radec_rad[0]
    places_rad = sky.from_lm(0.006 * rng.uniform(-1, 1, (3000, 2)), centre)
    weights = rng.permutation(np.arange(1.0, 3001) ** -2.2)
    shares, strong = weights / weights.sum(), np.argsort(-weights)[:400]
    whole = np.c_[places_rad, shares][strong] / [1, 1, shares[strong].sum()]
    few, one = (few_rays(places_rad, weights, tolerance_rad) for tolerance_rad in (1e-4, 1))
    assert (len(few), len(one)) == (3, 1)
    scene, layer = Scene.of(GAINS.stations.take(np.arange(1))), PRESETS["turbulent"]
    patches = Directions.of_patches(("all", "few", "one"), [whole, few, one])
    rays = scene.grid(scene.patches(patches, GAINS.times[:1])[0])
    matrix = physical_covariance(layer, choose_rules(layer, rays, 1e-5)).matrix(rays, rays)
    variances = matrix[0, 0] + np.diag(matrix) - 2 * matrix[0]
    assert 0 < variances[1] < 0.25 * variances[2]


def test_a_patch_has_the_covariance_of_its_rays_mean_also_in_a_tie():
    scene = Scene.of(GAINS.stations.take(np.arange(3))).tied(np.array([0, 0, 2]))
    rays, time_mjd_s = GAINS.directions.take(np.arange(3)), GAINS.times[:1]
    members = np.c_[rays.radec_rad, [0.7, 0.3, 1]]
    patches = Directions.of_patches(("two", "one"), [members[:2], members[2:]])
    means = replace(scene.grid(scene.patches(patches, time_mjd_s)[0]), pooled=True)[
        np.r_[0, 1, 4, 5]
    ]
    plain, layer = scene.rays(rays, time_mjd_s[0]), PRESETS["turbulent"]
    covariance = physical_covariance(layer, choose_rules(layer, plain))
    mixing = np.kron([[0.5, 0.5, 0], [0, 0, 1]], [[0.7, 0.3, 0], [0, 0, 1]])
    expected = mixing @ covariance.matrix(plain, plain) @ mixing.T
    np.testing.assert_allclose(covariance.matrix(means, means), expected)
    np.testing.assert_allclose(covariance.pairs(means, means), np.diag(expected))


def solved_in_patches(ionosphere, slots=8):
    """Gains that are means over a bright source and a fainter one, the truth, and the sky model."""
    setup = replace(setup_of(ionosphere, slots=slots, interval_s=60, noise_mtecu=0), held_out=16)
    bright, faint = layout(setup)
    steps = 0.006 * np.exp(2j * np.pi * np.random.default_rng(1).uniform(size=16))
    places_rad = bright.directions.radec_rad + np.c_[1.6 * steps.real, steps.imag]
    faint = replace(faint, directions=replace(faint.directions, radec_rad=places_rad))
    first, second = np.swapaxes(list(simulate_slots(setup, bright, faint)), 0, 1)
    tec_mtecu = 0.8 * first + 0.2 * second + np.random.default_rng(2).normal(0, 0.2, first.shape)

    def gains(tec_mtecu, directions):
        values = np.exp(1j * RATES * tec_mtecu[:, None, ..., None])
        return replace(GAINS, values=values, times=bright.times_mjd_s, directions=directions)

    by_flux_rad = (2 * bright.directions.radec_rad + places_rad) / 3
    given = gains(tec_mtecu, replace(bright.directions, radec_rad=by_flux_rad))
    truth = gains(np.dstack([first, second]), bright.directions + faint.directions)
    fluxes_jy = np.outer([2, 1], 0.99 ** np.arange(16)).ravel()
    rows = (
        f"s{n}, POINT, Patch_{n % 16}, {ra:.9f}rad, {dec:.9f}rad, {fluxes_jy[n]}"
        for n, (ra, dec) in enumerate(truth.directions.radec_rad)
    )
    Path("sky.txt").write_text("\n".join(["format = Name, Type, Patch, Ra, Dec, I", *rows]))
    write_gains("in.h5", given)
    return given, truth


def test_the_sources_of_a_patch_are_told_apart_and_the_summary_knows_by_how_much():
    given, truth = solved_in_patches("dawn")
    model = model_of(replace(PRESETS["dawn"], station_mtecu=300.0), 0.2)
    found = ionocal.refine("in.h5", "out.h5", sky_model="sky.txt", facets=32, model=model)
    brightest = truth.take(3, slice(3))
    before, after = (phase_error(x, brightest) for x in (given, read_gains("out.h5")))
    assert after < 0.5 * before
    assert found["expected_at_brightest"].pop("names") == ["s0", "s1", "s2"]
    expected = {"before": before, "after": after}
    assert found["expected_at_brightest"] == pytest.approx(expected, rel=0.35)
    assert {each["name"] for each in found["further_directions"]} < {f"s{n}" for n in range(16, 24)}
    size_gb = 8 * read_gains("out.h5").values.size / 1e9  # of each table, in double precision
    assert found["imager_gb"]["wsclean_memory"]["after"] == pytest.approx((2 + 2) * size_gb)


def test_a_source_far_outside_the_field_does_not_take_over_a_facet():
    solved_in_patches("dawn")
    options = {"sky_model": "sky.txt", "facets": 16, "model": MODEL, "overwrite": True}
    text = Path("sky.txt").read_text().replace("Patch_", "other")
    ra, dec = sky.field_centre(GAINS.directions.radec_rad)
    found = []
    for more in ("", f"\nfar, POINT, far, {ra}rad, {dec + 0.12}rad, 1.9"):
        Path("sky.txt").write_text(text + more)
        ionocal.refine("in.h5", "out.h5", **options)
        found.append(read_gains("out.h5").values)
    np.testing.assert_allclose(*found, atol=0.05)


def test_the_page_is_drawn_when_blocks_differ_in_their_targets(monkeypatch):
    monkeypatch.setattr(predicting, "_BLOCK_MEANS", 3000)
    times = GAINS.times + 1000.0 * (np.arange(8) > 5)
    ionocal.refine(
        write_gains("in.h5", replace(GAINS, times=times)), "out/", facets=16, model=MODEL
    )
    assert Path("out/summary.png").stat().st_size > 10_000


def patched_model():
    """A model with the true patches of `solved_in_patches`, and those solutions as TEC."""
    given, truth = solved_in_patches("dawn")
    rays = np.c_[truth.directions.radec_rad, np.repeat([0.8, 0.2], 16)].reshape(2, 16, 3)
    patches = patches_of(Directions.of_patches(given.directions.names, rays.swapaxes(0, 1)))
    model = model_of(replace(PRESETS["dawn"], station_mtecu=300.0), 0.2).with_patches(patches)
    return model, ionocal.read_solutions("in.h5")


def test_denoised_solutions_are_means_over_their_patches_too():
    model, solutions = patched_model()
    misfit_mtecu = ionocal.predict(solutions, model).mean_mtecu - solutions.tec_mtecu
    assert rms(misfit_mtecu - misfit_mtecu.mean(axis=1, keepdims=True)) < 0.2


def test_a_tomogram_of_patches_integrates_to_the_prediction():
    model, solutions = patched_model()
    conditional = condition_slot(solutions, survey(solutions), model, solutions.times_mjd_s[0])
    ray = Scene.of(solutions.stations).rays(TRUTH.directions, solutions.times_mjd_s[0])[np.r_[0]]
    middle_km, chord_km = ray.chords_km("flat", 200, 300).reshape(2, 3)
    points_km = middle_km + np.outer((np.arange(200) + 0.5) / 200 - 0.5, chord_km)
    column = density(conditional, points_km)[0].mean() * np.linalg.norm(chord_km)
    fed_alone = replace(conditional, covariance=Covariance(conditional.covariance.fed_terms))
    assert column * MTECU_PER_KM_PER_DENSITY == pytest.approx(fed_alone.means(ray).item(), abs=0.3)


@pytest.mark.parametrize(("facets", "warns"), [(16, False), (32, True)])
def test_keeping_the_calibrators_of_split_patches_draws_a_warning(facets, warns):
    solved_in_patches("dawn")
    options = {"sky_model": "sky.txt", "facets": facets, "model": MODEL, "keep_calibrators": True}
    assert (
        "split patches" in str(ionocal.refine("in.h5", "out.h5", **options)["warnings"])
    ) == warns


@pytest.mark.slow
def test_without_a_sky_model_the_fit_finds_where_the_solutions_belong():
    given, truth = solved_in_patches("dawn", slots=16)
    model = ionocal.fit(ionocal.read_solutions("in.h5"), kernel="m32", flow=False)
    ionocal.write_model(model, "model.json")
    segment, places_rad = ionocal.read_model("model.json").segments[0], truth.directions.radec_rad
    true_rad = 0.8 * places_rad[:16] + 0.2 * places_rad[16:]
    listed, fitted = (
        rms(sky.closest(true_rad, each.radec_rad)[1])
        for each in (given.directions, segment.noise.located(given.directions))
    )
    assert fitted < 0.6 * listed
    assert "thickness_km" in segment.unconstrained


def test_with_the_solves_sky_model_a_solution_counts_where_its_source_is():
    places = GAINS.directions.radec_rad
    listed = places + 0.005 * np.random.default_rng(0).uniform(-1, 1, places.shape)
    write_gains("in.h5", replace(GAINS, directions=replace(GAINS.directions, radec_rad=listed)))
    faint = TRUTH.directions.radec_rad
    owners = np.r_[np.arange(16), sky.closest(faint, listed)[0]]
    errors = {}
    for prefix in ("Patch_", "other"):
        rows = (
            f"s{n}, POINT, {prefix}{owners[n]}, {ra:.9f}rad, {dec:.9f}rad, {100 if n < 16 else 1}"
            for n, (ra, dec) in enumerate(np.vstack([places, faint]))
        )
        Path("sky.txt").write_text("\n".join(["format = Name, Type, Patch, Ra, Dec, I", *rows]))
        options = {"sky_model": "sky.txt", "facets": 44, "model": MODEL, "overwrite": True}
        used = ionocal.refine("in.h5", "out.h5", **options)["patches_used"]
        errors[used] = phase_error(read_gains("out.h5"), TRUTH)
    assert errors[True] < 0.87 * errors[False]
