"""The verdict against the truth, in 40 seeded simulations. Half have nothing to gain.

In truth it helped if, at held-out directions, its phase error is a tenth smaller than that of the
nearest facet and than those of each station's mean over the facets and of no correction. `predict`
gets the TEC, and `refine` the same as phases.

Usage: python -m benchmarks.verdicts
"""

import logging
import multiprocessing
import os
import tempfile
from dataclasses import replace

import numpy as np

import ionocal
from ionocal.jobs.execution import Runner
from ionocal.jobs.opening import usable_survey
from ionocal.jobs.predict import collect, make_request
from ionocal.jobs.simulate import Setup, simulate_in_memory
from ionocal.model import PRESETS
from ionocal.physics import sky
from ionocal.physics.units import rad_per_mtecu, wrap
from ionocal.simulation.solver_effects import Effects
from ionocal.threads import limit_threads, thread_count
from tests.gains import BAND_HZ, Gains, phase_error, refined
from tests.helpers import SMALL_ARRAY, model_of, rms

KINDS = ("good", "shuffled", "good", "noise", "good", "far apart", "good", "not ionospheric")


def draw(seed, kind):
    rng = np.random.default_rng(seed)
    ionosphere, radius_deg = list(PRESETS.values())[seed % 3], 2.0
    if kind in ("noise", "not ionospheric"):
        ionosphere = replace(PRESETS["dawn"], fed_sigma_per_m3=0)
    if kind == "far apart":
        ionosphere, radius_deg = (
            replace(PRESETS["dusk"], hpd_km=4, thickness_km=30, fed_sigma_per_m3=1e10),
            30.0,
        )
    effects = Effects(noise_spread=3, flags=0.02, remove_station_mean=True)
    model = model_of(ionosphere, rng.uniform(0.5, 3) * (3 if kind == "noise" else 1))
    drawn = simulate_in_memory(
        Setup(
            model,
            SMALL_ARRAY,
            int(rng.integers(12, 26)),
            20,
            6,
            radius_deg=radius_deg,
            effects=effects,
            seed=seed,
        )
    )
    solutions, truth_mtecu = drawn.solutions, drawn.truth.tec_mtecu
    if kind == "shuffled":
        places = rng.permutation(solutions.directions.radec_rad)
        solutions = replace(solutions, directions=replace(solutions.directions, radec_rad=places))
    if kind == "not ionospheric":  # each direction has a lasting error of its own at each station
        solutions = replace(
            solutions,
            tec_mtecu=solutions.tec_mtecu + rng.normal(0, 8, solutions.tec_mtecu.shape[1:]),
        )
        truth_mtecu = truth_mtecu + rng.normal(0, 8, truth_mtecu.shape[1:])
    return solutions, drawn.truth.directions, truth_mtecu


def trial(seed):
    logging.disable()
    kind = KINDS[seed % len(KINDS)]
    solutions, targets, truth_mtecu = draw(seed, kind)
    request = make_request(solutions, usable_survey(solutions), targets)
    model = ionocal.fit(solutions)
    prediction, report = collect(request, model, Runner())
    nearest = solutions.tec_mtecu[
        ..., sky.closest(targets.radec_rad, solutions.directions.radec_rad)[0]
    ]
    rivals = (
        prediction.mean_mtecu,
        nearest,
        np.nanmean(solutions.tec_mtecu, axis=2, keepdims=True),
    )
    errors = [each - truth_mtecu for each in rivals]
    ours, nearest, mean = (
        rms(wrap(rad_per_mtecu(144e6) * (e - np.nanmedian(e, axis=1, keepdims=True))))
        for e in errors
    )
    # Where there is nothing to predict, no correction at all is the rival to beat.
    plain = rms(
        wrap(rad_per_mtecu(144e6) * (truth_mtecu - np.median(truth_mtecu, axis=1, keepdims=True)))
    )
    said = report.verdict.cause or "helped"
    truly = ours < 0.9 * min(nearest, mean, plain)
    print(
        f"{seed} {kind}: {ours:.3f} rad against {nearest:.3f}, {mean:.3f}; {said}",
        flush=True,
    )
    helped, ratio = refine_trial(solutions, targets, truth_mtecu, model)
    harms = report.verdict.helped and ours > 1.05 * nearest, helped and ratio > 1.05
    return report.verdict.helped == truly, helped == truly, any(harms), truly


def refine_trial(solutions, targets, truth_mtecu, model):
    """The verdict of `refine`, and the error of its file over that of the input."""

    def as_gains(tec_mtecu, directions):
        phases = rad_per_mtecu(BAND_HZ)[:, None, None, None] * tec_mtecu[:, None, ..., None]
        axes = solutions.times_mjd_s, BAND_HZ, solutions.stations, directions
        return Gains(np.exp(1j * phases), *axes)

    given, truth = (
        as_gains(solutions.tec_mtecu, solutions.directions),
        as_gains(truth_mtecu, targets),
    )
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        output, summary = refined(given, targets, model)
        os.chdir(os.pardir)
    return summary["helped"], phase_error(output, truth) / phase_error(given, truth)


if __name__ == "__main__":
    processes = thread_count()
    limit_threads(1)
    with multiprocessing.get_context("spawn").Pool(processes) as pool:
        right, also_right, harmful, gains = np.sum(pool.map(trial, range(40), 1), axis=0)
    print(f"of 40, in which {gains} gain, predict is right in {right} and refine in {also_right}")
    print(f"{harmful} call harm a help")
