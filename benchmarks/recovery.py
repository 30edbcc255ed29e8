"""Simulate, then fit: the layer at the paper's conditions, the wind, and sigma on stretched skies.

Usage: python -m benchmarks.recovery [layer] [wind] [sigma]
"""

import multiprocessing
import sys
from dataclasses import replace

import numpy as np

import ionocal
from ionocal.formats.lists import read_stations
from ionocal.jobs.simulate import Setup, simulate_in_memory, thinned
from ionocal.model import preset_model
from ionocal.simulation.solver_effects import Effects
from ionocal.threads import limit_threads, thread_count


def fitted(model, seed, slots, **options):
    stations = thinned(read_stations("lofar-hba"), 0.15)
    drawn = simulate_in_memory(Setup(model, stations, slots=slots, seed=seed))
    return ionocal.fit(drawn.solutions, **options).segments[0].ionosphere


def layer(seed):
    model = preset_model(("dawn", "dusk")[seed % 2])
    found, truth = fitted(model, seed, 8), model.segments[0].ionosphere
    height, hpd = found.height_km / truth.height_km - 1, found.hpd_km / truth.hpd_km - 1
    good = found.kernel == truth.kernel and abs(height) < 0.1 and abs(hpd) < 0.25
    return (
        good,
        f"{truth.kernel} as {found.kernel}: height {height:+.1%}, half-peak distance {hpd:+.1%}",
    )


def wind(seed):
    rng, model = np.random.default_rng(seed), preset_model(("dawn", "dusk")[seed % 2])
    speed, heading = np.linspace(20, 300, 20)[seed], rng.uniform(0, 360)
    segment = replace(
        model.segments[0], ionosphere=model.segments[0].ionosphere.drifting((speed, heading), 1000)
    )
    found = fitted(replace(model, segments=(segment,)), seed, 12, flow=True)
    off_speed, off_deg = (
        found.wind_speed_m_per_s / speed - 1,
        (found.wind_heading_deg - heading + 180) % 360 - 180,
    )
    good = abs(off_speed) < 0.15 and abs(off_deg) < 10
    return (
        good,
        f"{speed:.0f} m/s to {heading:.0f}°: {off_speed:+.1%}, {off_deg:+.1f}°",
    )


def sigma(seed):
    rng, model = np.random.default_rng(seed), preset_model("turbulent")
    elongation = np.linspace(3, 12, 10)[seed]
    sky = replace(model.segments[0].ionosphere, elongation=elongation)
    model = model.changed("ionosphere", lambda _: sky.drifting((80, rng.uniform(0, 360)), 1000))
    effects = Effects(noise_spread=5, remove_station_mean=True, flags=0.03)
    setup = Setup(model.with_noise(1.5), read_stations("lofar-hba"), 30, 12, 12, effects=effects)
    drawn = simulate_in_memory(replace(setup, seed=seed))
    found = ionocal.predict(drawn.solutions, directions=drawn.truth.directions)
    errors = (found.mean_mtecu - drawn.truth.tec_mtecu)[:, 1:] / found.sigma_mtecu[:, 1:]
    share = np.mean(np.abs(errors) < 1)
    kernel = found.model.segments[0].ionosphere.kernel
    return share > 0.58, f"stretched {elongation:.0f} times, as {kernel}: {share:.1%} within sigma"


if __name__ == "__main__":
    processes = thread_count()
    limit_threads(1)
    with multiprocessing.get_context("spawn").Pool(processes) as pool:
        for name in sys.argv[1:] or ("layer", "wind", "sigma"):
            trial, count = {"layer": (layer, 6), "wind": (wind, 20), "sigma": (sigma, 10)}[name]
            passed = 0
            for good, text in pool.imap(trial, range(count)):
                print(text, flush=True)
                passed += good
            print(f"{name}: {passed} of {count} recovered")
