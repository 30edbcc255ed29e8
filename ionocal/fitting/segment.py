"""The fit of one time segment, as it is stored in a model."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ionocal.fitting.family import Physical, State, Values, field_jacobian
from ionocal.fitting.newton import Estimate
from ionocal.fitting.search import needless_terms, refine
from ionocal.fitting.wind import find_flow
from ionocal.measurements.measured import Sample
from ionocal.model import Ionosphere, Segment, rounded

# Neighbouring slots are not independent, so a change must be large as well as significant: for
# each value, as much as a fifth more noise in one half than in the other.
_CHANGE_GAIN, _CHANGE_GAIN_PER_VALUE = 30.0, 0.008
_WINDS = ("wind_east_m_per_s", "wind_north_m_per_s")


def fit_segment(
    family: Physical,
    samples: Sequence[Sample],
    start: State,
    span_mjd_s: tuple[float, float],
    flow: bool,
) -> tuple[Segment, bool]:
    """The segment, and whether its earlier and later samples plainly need models of their own."""
    state, estimate, cleaned = refine(family, samples, start)
    noise_sigma = estimate.sigmas["noise_scale"] * state.noise.level_mtecu
    needless = needless_terms(family, cleaned, state, estimate)
    changing = _is_changing(estimate)
    if flow and (flowing := find_flow(family, cleaned, state)):
        family, estimate = replace(family, flow=True), flowing
        changing = changing or _is_changing(estimate)
    fields = family.fields(estimate.values | dict.fromkeys(needless, 0.0))
    fields = {name: rounded(value) for name, value in fields.items()}
    ionosphere = Ionosphere(family.kernel, family.layer, **fields)
    jacobian = field_jacobian(family, estimate.values, list(fields))
    covariance = jacobian @ estimate.covariance @ jacobian.T
    sigmas = dict(zip(fields, np.sqrt(np.diag(covariance)).tolist(), strict=True))
    unconstrained = tuple(
        name
        for name, prior_sigma, at_limit in zip(
            fields,
            np.linalg.norm(jacobian * estimate.prior_sigmas, axis=1),
            jacobian[:, estimate.at_limit].any(axis=1),
            strict=True,
        )
        if name not in ("noise_scale", *needless)
        and (
            at_limit
            or sigmas[name] >= 0.6 * prior_sigma
            or (name not in _WINDS and sigmas[name] > 0.5 * getattr(ionosphere, name))
        )
    )
    sigmas |= {"noise_mtecu": noise_sigma} | _polar_wind_sigmas(
        ionosphere, list(fields), covariance
    )
    sigmas = {name: rounded(sigma, 2) for name, sigma in sigmas.items() if name not in needless}
    segment = Segment(*span_mjd_s, ionosphere, state.noise, sigmas, unconstrained)
    return segment, changing


def _is_changing(estimate: Estimate) -> bool:
    return estimate.disagreement > max(_CHANGE_GAIN, _CHANGE_GAIN_PER_VALUE * estimate.value_count)


def _polar_wind_sigmas(ionosphere: Ionosphere, names: list[str], covariance: np.ndarray) -> Values:
    if not ionosphere.flows:
        return {}
    places = [names.index(name) for name in _WINDS]
    covariance = covariance[np.ix_(places, places)]
    heading = np.radians(ionosphere.wind_heading_deg)
    axes = np.array([[np.sin(heading), np.cos(heading)], [np.cos(heading), -np.sin(heading)]])
    along, across = np.sqrt(np.diag(axes @ covariance @ axes.T))
    return {
        "wind_speed_m_per_s": float(along),
        "wind_heading_deg": float(np.degrees(np.arctan2(across, ionosphere.wind_speed_m_per_s))),
    }
