"""Ionospheres one sigma to either side of the fit, which a prediction's sigma must cover too."""

from collections.abc import Sequence

import numpy as np

from ionocal.fitting.family import OPTIONAL_TERMS, Physical, Values
from ionocal.fitting.newton import Estimate
from ionocal.fitting.sampling import slot_designs
from ionocal.gp.choice import posterior_for_targets
from ionocal.gp.conditional import Conditional, Moments
from ionocal.gp.rows import covariance_for
from ionocal.measurements.measured import Measurements
from ionocal.model import Ionosphere, Noise, rounded
from ionocal.physics import sky
from ionocal.solutions import Directions
from ionocal.threads import concurrently

_ENTRIES = 90_000
_PROBES = 6
_LEAST_RADIUS_RAD = np.radians(1.5)
_LEAST_WIDENING = 0.12  # of the variance
_MOST_ALTERNATIVES = 2
_ALIKE_CORRELATION = 0.5


def alternatives(
    family: Physical,
    estimate: Estimate,
    zeros: Values,
    samples: Sequence[Measurements],
    noise: Noise,
) -> tuple[tuple[Ionosphere, ...], ...]:
    """Return a pair of ionospheres for each parameter whose uncertainty most widens sigma.

    A pair has that parameter one sigma lower and one sigma higher. There are at most two pairs.
    """
    sample = samples[len(samples) // 2]
    designs = slot_designs([sample], noise, _ENTRIES)
    places = sample.facets.radec_rad
    still = family.lacking("flow")
    loose = [
        name
        for name in estimate.one_sigma_values
        if name in still.parameters and name not in OPTIONAL_TERMS
    ]
    if not (designs and loose):
        return ()
    radius_rad = max(sky.field_radius_rad(places), _LEAST_RADIUS_RAD)
    probes = Directions(
        ("",) * _PROBES, sky.fibonacci_spiral(_PROBES, sky.field_centre(places), radius_rad)
    )
    targets = sample.scene.rays(probes, sample.middle_mjd_s)
    central = int(np.argmin(sample.scene.distance_km))

    def predicted(values: Values) -> Moments:
        covariance = covariance_for(still.ionosphere(values | zeros), designs[0])
        conditional = Conditional.of(
            posterior_for_targets(covariance, designs[0]), designs[0].values_mtecu
        )
        return conditional.as_if_even().differences(targets, central, _PROBES)

    def widening(name: str) -> float:
        try:
            sides = [predicted(values) for values in estimate.one_sigma_values[name]]
        except np.linalg.LinAlgError:
            return 0.0
        variance = np.mean(
            [(each.mean - best.mean) ** 2 + each.variance for each in sides], axis=(0, 1)
        )
        return float(np.mean((variance + 1e-6) / (best.variance + 1e-6)) - 1)

    try:
        best = predicted(estimate.values)
    except np.linalg.LinAlgError:  # the fit is good without alternatives
        return ()
    chosen = _distinct(dict(zip(loose, concurrently(widening, loose), strict=True)), estimate)
    return tuple(
        tuple(
            family.ionosphere(values | zeros, rounded) for values in estimate.one_sigma_values[name]
        )
        for name in chosen[:_MOST_ALTERNATIVES]
    )


def _distinct(widenings: dict[str, float], estimate: Estimate) -> list[str]:
    """Return the parameters that widen the errors, worst first, and one of any correlated pair."""
    names = list(estimate.values)
    sigmas = np.sqrt(np.diag(estimate.covariance)) + 1e-30
    correlation = np.abs(estimate.covariance / np.outer(sigmas, sigmas))
    chosen: list[str] = []
    for name in sorted(widenings, key=lambda each: (widenings[each], each), reverse=True):
        alike = any(
            correlation[names.index(name), names.index(other)] > _ALIKE_CORRELATION
            for other in chosen
        )
        if widenings[name] > _LEAST_WIDENING and not alike:
            chosen.append(name)
    return chosen
