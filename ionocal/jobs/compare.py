"""Model comparison: which slots and facets take part, and the figures of merit."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ionocal.errors import InputError
from ionocal.fitting.sampling import plan_samples, pooled
from ionocal.jobs.execution import Runner
from ionocal.jobs.fit import FitOptions, fixed_noise, plain_family
from ionocal.measurements.measured import Measurements
from ionocal.measurements.survey import Survey
from ionocal.physics.scene import CORE_KM, Scene
from ionocal.physics.units import source_shift_arcsec
from ionocal.solutions import LEAST_FACETS, Floats, Indices, Mask, SlotSource, Solutions

if TYPE_CHECKING:
    from ionocal.analysis.comparison import Comparison, Contestant

_DISTANCE_BINS = 5


def compare_models(
    source: SlotSource,
    found: Survey,
    options: FitOptions,
    runner: Runner,
    *,
    truth: SlotSource | None = None,
    hold_out: int | None = None,
    reference: int = 0,
    seed: int = 0,
) -> dict[str, Any]:
    rng = np.random.default_rng(seed)
    scene = Scene.of(source.stations)
    if np.count_nonzero(found.facet_slots) < LEAST_FACETS:
        raise InputError(
            f"compare needs {LEAST_FACETS} facets or more; `predict` checks fewer by their stations"
        )
    plans = plan_samples(source, found, options.segment_minutes)
    picks = [found.bins.typical_slots[bins] for bins in pooled(plans)]
    if truth:
        parts = [_joined(source.read(slots), truth, found) for slots in picks]
        held = np.arange(len(parts[0].directions)) >= len(source.directions)
    else:
        parts = [source.read(slots) for slots in picks]
        held = _held_out(found, hold_out, rng)
    screening = replace(found.screening, smear=None)  # which knows no facets of the truth
    samples = [Measurements.of(part, scene, screening) for part in parts]
    samples = [
        each
        for each in samples
        if each.usable[reference, held].any() and each.usable[:, ~held].any()
    ]
    if not samples:
        raise InputError(
            "the held-out facets are flagged at the reference; choose another --ref-ant"
        )
    from ionocal.analysis.comparison import compare

    comparison = compare(
        samples,
        held,
        # The competitors have no term for misplaced calibrators, so no model gets one.
        plain=plain_family(samples, options.layer).lacking("astrometry"),
        menu=options.menu,
        fixed=fixed_noise(options.noise),
        reference=reference,
        may_be_truth=truth is not None,
        rng=rng,
        tracked=lambda names, total: runner.tracked("Fitting the models", names, total),
    )
    core = np.linalg.norm(scene.stations_km, axis=1) < CORE_KM
    *models, nearest = (_figures(each, comparison, core) for each in comparison.contestants)
    for model in models:
        for key in ("lpo", "lph"):
            model[f"{key}_ratio"] = np.exp(
                models[0][f"{key}_per_datum"] - model[f"{key}_per_datum"]
            )
    return {
        "physical_kernel": comparison.physical.name,
        "reference": source.stations.names[reference],
        "slots": sum(len(sample.times_mjd_s) for sample in samples),
        "held_out": [name for name, out in zip(samples[0].facets.names, held, strict=True) if out],
        "held_out_noise_free": comparison.noise_free,
        "models": models,
        "nearest_facet": nearest,
    }


def _held_out(found: Survey, count: int | None, rng: np.random.Generator) -> Mask:
    live = np.flatnonzero(found.facet_slots)
    count = count or max(1, len(live) // 4)
    if len(live) - count < LEAST_FACETS:
        raise InputError(
            f"holding out {count} of {len(live)} facets leaves too few; {LEAST_FACETS} must "
            "stay, so lower --hold-out or give --truth"
        )
    return np.isin(np.arange(len(found.facet_slots)), rng.choice(live, count, replace=False))


def _joined(observed: Solutions, truth: SlotSource, found: Survey) -> Solutions:
    slots: Indices = np.abs(truth.times_mjd_s - observed.times_mjd_s[:, None]).argmin(axis=1)
    missing = set(observed.stations.names) - set(truth.stations.names)
    if missing or np.abs(truth.times_mjd_s[slots] - observed.times_mjd_s).max() > 0.5:
        raise InputError("--truth: has other stations or times than the solutions; give theirs")
    stations = [truth.stations.names.index(name) for name in observed.stations.names]
    values = truth.read(slots).tec_mtecu[:, stations]
    held = replace(
        truth.directions, names=tuple(f"truth:{name}" for name in truth.directions.names)
    )
    sigma = observed.sigma_mtecu
    # A station that is dead in the solutions must not be revived by its truth.
    dead = found.station_slots == 0
    tec_mtecu = np.concatenate([observed.tec_mtecu, values], axis=2)
    tec_mtecu[:, dead] = np.nan
    if sigma is not None:
        typical = np.broadcast_to(np.nanmedian(sigma), values.shape)
        sigma = np.concatenate([sigma, typical], axis=2)
    return replace(
        observed,
        directions=observed.directions + held,
        tec_mtecu=tec_mtecu,
        sigma_mtecu=sigma,
        misfit_rad=None,
        wrap_mtecu=None,
    )


def _figures(contestant: "Contestant", comparison: "Comparison", core: Mask) -> dict[str, Any]:
    def mean(values: Floats) -> float:
        return float(values[np.isfinite(values)].mean()) if np.isfinite(values).any() else np.nan

    distance_deg = comparison.calibrator_distance_deg
    bins = np.array_split(np.argsort(distance_deg), min(_DISTANCE_BINS, len(distance_deg)))

    def among(stations: Mask) -> dict[str, Any]:
        error = contestant.error_mtecu[:, stations]
        shift = source_shift_arcsec(np.abs(error))
        figures = {"rms_mtecu": mean(error**2) ** 0.5, "source_shift_arcsec": mean(shift)}
        if contestant.sigma_mtecu is not None:
            scores = np.abs(error) / np.maximum(contestant.sigma_mtecu[:, stations], 1e-12)
            figures |= {f"within_{n}_sigma": mean(np.heaviside(n - scores, 0)) for n in (1, 2)}
        curve = [[mean(distance_deg[facets]), mean(shift[..., facets])] for facets in bins]
        return {**figures, "shift_arcsec_by_distance_deg": curve}

    figures = {
        "name": contestant.name,
        **among(core | ~core),
        "core": among(core),
        "remote": among(~core),
    }
    if contestant.parameters is None:
        return figures
    return figures | {
        "lpo": contestant.lpo,
        "lph": contestant.lph,
        "lpo_per_datum": contestant.lpo / comparison.observed_count,
        "lph_per_datum": contestant.lph / max(comparison.held_count, 1),
        "parameters": contestant.parameters,
    }
