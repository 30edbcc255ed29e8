"""The verdict against the truth, in 40 seeded simulations. Half have nothing to gain.

In truth it helped if, at held-out directions, its phase error is a tenth smaller than that of the
nearest facet and than those of each station's mean over the facets and of no correction.

Usage: python -m benchmarks.verdicts
"""

import logging
import multiprocessing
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
    prediction, report = collect(request, ionocal.fit(solutions), Runner())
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
    return report.verdict.helped == truly, report.verdict.helped and ours > 1.05 * nearest, truly


if __name__ == "__main__":
    processes = thread_count()
    limit_threads(1)
    with multiprocessing.get_context("spawn").Pool(processes) as pool:
        right, harmful, gains = np.sum(pool.map(trial, range(40), 1), axis=0)
    print(f"{right} of 40 agree with the truth, in which {gains} gain; {harmful} call harm a help")
