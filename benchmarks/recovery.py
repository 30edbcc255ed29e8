"""Simulate, then fit: the layer at the paper's nominal conditions, and the wind.

Usage: python -m benchmarks.recovery [layer] [wind]
"""

import multiprocessing
import sys
from dataclasses import replace

import numpy as np

import ionocal
from ionocal.formats.lists import read_stations
from ionocal.jobs.simulate import Setup, simulate_in_memory, thinned
from ionocal.model import preset_model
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


if __name__ == "__main__":
    processes = thread_count()
    limit_threads(1)
    with multiprocessing.get_context("spawn").Pool(processes) as pool:
        for name in sys.argv[1:] or ("layer", "wind"):
            trial, count = {"layer": (layer, 6), "wind": (wind, 20)}[name]
            passed = 0
            for good, text in pool.imap(trial, range(count)):
                print(text, flush=True)
                passed += good
            print(f"{name}: {passed} of {count} recovered")
