"""Every slot of a solve counts, over as long as the data ask for."""

from dataclasses import replace

import numpy as np
import pytest

import ionocal
from ionocal.measurements.survey import survey
from ionocal.model import PRESETS
from ionocal.solutions import Band
from ionocal.timeline import Bins, across_flags
from tests.gains import BAND_HZ, phase_error, refined, simulated_gains, write_gains
from tests.helpers import changed, model_of, rms, simulated

WINDY = replace(PRESETS["dawn"].drifting((60, 30), 3000), station_mtecu=30.0)


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def faint_gains():
    """Slots of 4 s, in which one alone tells no wrap from the next."""
    clean, truth = simulated_gains(ionosphere=WINDY, slots=48, interval_s=4, noise_mtecu=0.01)
    real, imaginary = np.random.default_rng(0).normal(size=(2, *clean.values.shape[:4], 1))
    noisy = clean.values[..., :1] + 0.9 * (real + 1j * imaginary)
    return replace(clean, values=noisy / np.abs(noisy)), clean, truth


def test_faint_slots_together_find_their_wraps():
    faint, clean, _ = faint_gains()
    found, true = (
        ionocal.read_solutions(write_gains("in.h5", each)).tec_mtecu for each in (faint, clean)
    )
    errors = found - true
    errors -= np.median(errors, axis=1, keepdims=True)
    errors -= np.median(errors, axis=2, keepdims=True)
    assert np.mean(np.abs(errors) > np.pi * BAND_HZ.mean() / 8.448e6) < 0.002


def test_averaging_first_gains_nothing_and_no_gauge_changes_the_result():
    faint, _, truth = faint_gains()
    model = model_of(WINDY, 6)
    output = refined(faint, truth.directions, model)[0]
    means = faint.values.reshape(6, 8, *faint.values.shape[1:]).mean(axis=1)
    averaged = replace(faint, values=means, times=faint.times.reshape(6, 8).mean(axis=1))
    coarse = refined(averaged, truth.directions, model_of(WINDY, 2.2))[0]
    coarse = replace(output, values=coarse.values.repeat(8, axis=0))
    assert phase_error(output, truth) < phase_error(coarse, truth)
    gauge = np.exp(2j * np.pi * np.random.default_rng(1).random((48, 12, 1, 16, 1)))
    other = refined(faint.times_by(gauge), truth.directions, model)[0]
    ratio = other.values / output.values
    assert rms(np.angle(ratio / ratio[:, :, :1])) < 0.01


def test_noise_lengthens_the_bins_and_quiet_solutions_keep_every_slot():
    sizes = [survey(simulated(WINDY, x, 96, interval=4).solutions).bins.size for x in (0.01, 1, 8)]
    assert sizes[0] == 1 < sizes[1] < sizes[2]


def test_short_slots_of_tec_have_an_honest_sigma_in_every_slot():
    drawn = simulated(WINDY, 4, 64, interval=4)
    found = ionocal.predict(drawn.solutions, model_of(WINDY, 4), drawn.truth.directions)
    errors = (found.mean_mtecu - drawn.truth.tec_mtecu)[:, 1:]
    assert 0.8 < rms(errors / found.sigma_mtecu[:, 1:]) < 1.2


def test_a_bright_calibrator_keeps_the_quick_changes_that_it_measures():
    solutions = simulated(WINDY, 0.01, 64, interval=4).solutions
    rng = np.random.default_rng(0)
    noise_mtecu = np.r_[0.3, np.full(11, 5.0)] + np.zeros(solutions.tec_mtecu.shape)
    quick_mtecu = 4 * (-1.0) ** np.arange(64)
    true = changed(solutions, np.s_[:, 12, 0], solutions.tec_mtecu[:, 12, 0] + quick_mtecu)
    noisy = true.tec_mtecu + noise_mtecu * rng.normal(size=noise_mtecu.shape)
    given = replace(true, tec_mtecu=noisy, sigma_mtecu=noise_mtecu)
    assert survey(given).bins.size > 1
    found = ionocal.predict(given, model_of(WINDY, 0.3)).mean_mtecu
    steps = (
        np.diff(found[:, 12], axis=0).T @ np.diff(quick_mtecu) / np.sum(np.diff(quick_mtecu) ** 2)
    )
    assert steps[0] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("channels", "misfit_rad", "slots"), [(12, 0.1, 64), (900, 0.1, 16), (900, 0.7, 64)]
)
def test_many_channels_shorten_the_spans_unless_the_phases_are_noisy(channels, misfit_rad, slots):
    solutions = simulated(WINDY, slots=64, interval=4).solutions
    band = Band(np.linspace(120e6, 160e6, channels), ("XX", "YY"))
    misfits_rad = np.full(solutions.tec_mtecu.shape, misfit_rad)
    bins = survey(replace(solutions, band=band, misfit_rad=misfits_rad)).bins
    assert max(len(bins.slots(span)) for span in bins.spans) == slots


@pytest.mark.parametrize("size", [1, 2, 8])
def test_spans_hold_whole_bins_and_a_curve_through_them_keeps_their_means(size):
    times_mjd_s = 5e9 + 4.0 * np.r_[0:150, 400:523]
    bins = Bins.of(times_mjd_s, size)
    np.testing.assert_array_equal(np.concatenate([*map(bins.slots, bins.spans)]), np.arange(273))
    means = np.random.default_rng(0).normal(size=len(bins))
    np.testing.assert_allclose(
        bins.means(bins.interpolation(times_mjd_s) @ means), means, atol=1e-5
    )


def test_flags_are_bridged_as_numpy_interpolates():
    values = np.array([np.nan, 1, np.nan, np.nan, 7, 2, np.nan])
    known = np.flatnonzero(np.isfinite(values))
    np.testing.assert_allclose(across_flags(values), np.interp(range(7), known, values[known]))
