"""The fit of one time segment, as it is stored in a model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ionocal.fitting.astrometry import Evidence
from ionocal.fitting.doubt import alternatives
from ionocal.fitting.family import Menu, Physical, State, Values, field_jacobian
from ionocal.fitting.newton import Estimate
from ionocal.fitting.sampling import is_narrow, slot_designs
from ionocal.fitting.search import FULL_ENTRIES, absorb, needless_terms, optimise, settle
from ionocal.fitting.selection import Contest
from ionocal.fitting.wind import find_flow
from ionocal.gp.rows import NEIGHBOUR_ROWS
from ionocal.measurements.measured import Measurements
from ionocal.model import Ionosphere, Segment, rounded
from ionocal.solutions import Floats

# Neighbouring slots are not independent, so a change must be large as well as significant: for
# each value, as much as a fifth more noise in one half than in the other.
_CHANGE_GAIN = 30.0
_CHANGE_GAIN_PER_VALUE = 0.008
_BEFORE_FLOW_ENTRIES = 600_000
_WINDS = ("wind_east_m_per_s", "wind_north_m_per_s")
_STRIDES, _LEAST_STATIONS = (1, 3, 2, 5, 8, 12), 16  # in the order in which they gain most


@dataclass(frozen=True)
class Fitted:
    segment: Segment
    changing: bool  # whether its earlier and later samples plainly need models of their own
    astrometry: Evidence | None


def fit_segment(
    family: Physical,
    samples: Sequence[Measurements],
    start: State,
    span_mjd_s: tuple[float, float],
    menu: Menu,
    flow: bool,
) -> Fitted:
    state, estimate, cleaned, designs = settle(family, samples, start, _BEFORE_FLOW_ENTRIES)
    if "stretch" in family.terms:  # waves come and go through the night
        contest = Contest(designs, family.lacking("stretch"), state, by_station=False)
        contest.try_stretch(menu)
        family = contest.leader
        state = replace(state, values=absorb(state, contest.best).values)
    noise_sigma = estimate.sigmas["noise_scale"] * state.noise.level_mtecu
    changing = _is_changing(estimate)
    if is_narrow(facets := int(cleaned[0].usable.any(axis=0).sum())):
        state = replace(state, noise=replace(state.noise, facet_persistence={}))
    if flow and (flowing := find_flow(family, cleaned, state, menu)):
        family, estimate, designs = flowing
        state = absorb(state, estimate)
    else:
        designs = slot_designs(cleaned, state.noise, FULL_ENTRIES)
        estimate = optimise(family, designs, state)
    zeros = needless_terms(family, designs, estimate)
    ionosphere = family.ionosphere(estimate.values | zeros, rounded)
    noise = replace(
        state.noise,
        astrometry_arcsec=rounded((estimate.values | zeros).get("astrometry_arcsec", 0)),
    )
    sigmas, unconstrained = uncertainties(family, estimate, zeros)
    segment = Segment(
        *span_mjd_s,
        ionosphere,
        noise,
        sigmas | {"noise_mtecu": rounded(noise_sigma, 2)},
        unconstrained,
        _neighbour_strides(ionosphere, facets, int(cleaned[0].usable.any(axis=1).sum())),
        alternatives(family, estimate, zeros, cleaned, noise),
        tuple((float(each.times_mjd_s[0]), float(each.times_mjd_s[-1])) for each in samples),
    )
    astrometry = Evidence.of(ionosphere, noise, cleaned) if noise.astrometry_arcsec else None
    return Fitted(segment, changing or _is_changing(estimate), astrometry)


def _is_changing(estimate: Estimate) -> bool:
    return estimate.disagreement > max(_CHANGE_GAIN, _CHANGE_GAIN_PER_VALUE * estimate.value_count)


def _neighbour_strides(ionosphere: Ionosphere, facets: int, stations: int) -> tuple[int, ...]:
    """As many as their rows allow."""
    count = (
        NEIGHBOUR_ROWS // (2 * facets * min(stations, _LEAST_STATIONS)) if ionosphere.flows else 1
    )
    return tuple(sorted(_STRIDES[: max(1, count)]))


def uncertainties(
    family: Physical, estimate: Estimate, zeros: Values
) -> tuple[Values, tuple[str, ...]]:
    """Return the sigma of each of the ionosphere's fields, and those that mostly follow their
    prior.
    """
    ionosphere = family.ionosphere(estimate.values)
    names = [name for name in family.fields(estimate.values) if name not in zeros]
    jacobian = field_jacobian(family, estimate.values, names)
    covariance = jacobian @ estimate.covariance @ jacobian.T
    found = np.sqrt(np.diag(covariance))
    signed = np.array([name.endswith(("m_per_s", "deg")) for name in names])
    loose = (
        jacobian[:, estimate.at_limit].any(axis=1)
        | (found >= 0.6 * np.linalg.norm(jacobian * estimate.prior_sigmas, axis=1))
        | (~signed & (found > 0.5 * np.array([getattr(ionosphere, name) for name in names])))
    )
    sigmas = dict(zip(names, found.tolist(), strict=True))
    if ionosphere.flows:
        places = [names.index(name) for name in _WINDS]
        sigmas |= _polar_wind_sigmas(ionosphere, covariance[np.ix_(places, places)])
    unconstrained = tuple(name for name, is_loose in zip(names, loose, strict=True) if is_loose)
    return {name: rounded(sigma, 2) for name, sigma in sigmas.items()}, unconstrained


def _polar_wind_sigmas(ionosphere: Ionosphere, covariance: Floats) -> Values:
    heading = np.radians(ionosphere.wind_heading_deg)
    axes = np.array([[np.sin(heading), np.cos(heading)], [np.cos(heading), -np.sin(heading)]])
    along, across = np.sqrt(np.diag(axes @ covariance @ axes.T))
    return {
        "wind_speed_m_per_s": float(along),
        "wind_heading_deg": float(np.degrees(np.arctan2(across, ionosphere.wind_speed_m_per_s))),
    }
