"""The experiment of Albert et al. 2020: dawn and dusk, 10 to 50 directions, 11 noise levels.

Usage: python -m benchmarks.paper [RESULTS.jsonl]. A rerun resumes from that file.
"""

import json
import multiprocessing
import sys
from itertools import product
from pathlib import Path

import numpy as np

from ionocal.cli.step import jsonable
from ionocal.formats.lists import read_stations
from ionocal.jobs.compare import compare_models
from ionocal.jobs.execution import Runner
from ionocal.jobs.fit import FitOptions
from ionocal.jobs.opening import usable_survey
from ionocal.jobs.simulate import Setup, simulate_in_memory, thinned
from ionocal.model import PRESETS, preset_model
from ionocal.threads import limit_threads, thread_count

VARIETIES = ("dawn", "dusk")
CONDITIONS = list(product(VARIETIES, (10, 20, 30, 40, 50), np.geomspace(0.1, 10, 11).round(3)))


def run(seed):
    variety, directions, noise_mtecu = CONDITIONS[seed]
    model = preset_model(variety).with_noise(noise_mtecu)
    stations = thinned(read_stations("lofar-hba"), 0.15)
    drawn = simulate_in_memory(Setup(model, stations, directions, directions, slots=1, seed=seed))
    options = FitOptions(PRESETS[variety].kernel, "flat", single_scale=True)
    found = usable_survey(drawn.solutions)
    result = compare_models(drawn.solutions, found, options, Runner(), truth=drawn.truth, seed=seed)
    return {
        "seed": seed,
        "variety": variety,
        "directions": directions,
        "noise": noise_mtecu,
    } | result


def by_name(result, name):
    return next(model for model in result["models"] if model["name"] == name)


def report(results):
    from ionocal.analysis.competitors import COMPETITORS  # late, as it loads TensorFlow

    for variety in VARIETIES:
        own, truth = [r for r in results if r["variety"] == variety], PRESETS[variety]
        print(f"\n{variety}: {len(own)} conditions")
        fitted = [by_name(r, "physical")["parameters"] for r in own]
        for name, value in {
            "height_km": lambda p: p["height_km"],
            "thickness_km": lambda p: p["thickness_km"],
            "hpd_km": lambda p: p["hpd_km"],
            "b sigma / 1e11": lambda p: p["thickness_km"] * p["fed_sigma_per_m3"] / 1e11,
        }.items():
            off = np.abs(np.array([value(p) for p in fitted]) - value(vars(truth)))
            print(f"  |error| of {name}: {off.mean():.2f} ± {off.std():.2f}")
        nominal = next(r for r in own if (r["directions"], r["noise"]) == (30, 1.0))
        sparse = next(r for r in own if r["directions"] == 10 and 2.4 < r["noise"] < 2.7)
        print("  ratios: mean LPO, nominal LPO, mean LPH, nominal LPH; wins in LPO, LPH; rms ratio")
        for name in COMPETITORS:
            lpo, lph = ([by_name(r, name)[key] for r in own] for key in ("lpo_ratio", "lph_ratio"))
            rms = [by_name(r, "physical")["rms_mtecu"] / by_name(r, name)["rms_mtecu"] for r in own]
            print(
                f"  {name}: {np.mean(lpo):.2f} {by_name(nominal, name)['lpo_ratio']:.2f} "
                f"{np.mean(lph):.2f} {by_name(nominal, name)['lph_ratio']:.2f}; "
                f"{np.sum(np.array(lpo) > 1)} {np.sum(np.array(lph) > 1)}; {np.mean(rms):.2f}"
            )
        print("  source shift (arcsec), physical and best competitor: all, and the furthest fifth")
        for (label, result), group in product(
            {"nominal": nominal, "sparse": sparse}.items(), ("remote", "core")
        ):
            best = max(
                (by_name(result, name) for name in COMPETITORS), key=lambda model: model["lph"]
            )
            cells = [
                f"{m['name']} {m[group]['source_shift_arcsec']:.2f} "
                f"{m[group]['shift_arcsec_by_distance_deg'][-1][1]:.2f}"
                for m in (result["models"][0], best)
            ]
            print(f"  {label} {group}: {'; '.join(cells)}")


def main(path):
    path.parent.mkdir(parents=True, exist_ok=True)
    # What follows the last newline is a record that was cut short.
    lines = path.read_text().split("\n")[:-1] if path.exists() else []
    path.write_text("".join(line + "\n" for line in lines))
    results = {result["seed"]: result for result in map(json.loads, lines)}
    pending = [seed for seed in range(len(CONDITIONS)) if seed not in results]
    processes = thread_count()
    limit_threads(1)
    with multiprocessing.get_context("spawn").Pool(processes) as pool:
        for result in map(jsonable, pool.imap_unordered(run, pending)):
            results[result["seed"]] = result
            with path.open("a") as file:
                print(json.dumps(result), file=file)
            print(f"{len(results)}/{len(CONDITIONS)}", file=sys.stderr)
    report(list(results.values()))


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "benchmarks/work/paper.jsonl"))
