"""The fit of one time segment, as it is stored in a model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ionocal.fitting.alternatives import alternatives
from ionocal.fitting.astrometry import Evidence
from ionocal.fitting.family import Menu, Physical, State, Values, field_jacobian
from ionocal.fitting.newton import Estimate
from ionocal.fitting.pruning import pruned, zero_amplitudes
from ionocal.fitting.sampling import is_narrow, slot_designs
from ionocal.fitting.search import FULL_ENTRIES, absorb, optimise, settle
from ionocal.fitting.selection import SLIGHT_STRETCH, best_azimuth, with_wave
from ionocal.fitting.wind import Flow, find_flow
from ionocal.gp.rows import LEAST_NEIGHBOUR_STATIONS, NEIGHBOUR_ROWS, NEIGHBOUR_STATIONS
from ionocal.gp.windows import stride_s
from ionocal.measurements.measured import Measurements
from ionocal.model import Ionosphere, Segment, rounded
from ionocal.solutions import Floats
from ionocal.timeline import cadence_s

# Neighbouring slots are not independent, so a change must be large as well as significant: for
# each value, as much as a fifth more noise in one half than in the other.
_CHANGE_GAIN = 30.0
_CHANGE_GAIN_PER_VALUE = 0.008
_BEFORE_FLOW_ENTRIES = 600_000
_WINDS = ("wind_east_m_per_s", "wind_north_m_per_s")
_NEAR_STRIDES = 3  # further ones are worth less than more stations in these
_BLURRED = ("thickness_km", "hpd_km", "fed_sigma_per_m3")
_BLURRED_HEIGHT_SHARE = 0.025  # the rms error that it gave to the height, in fields that DP3 solved
_STRIDES = (1, 3, 2, 5, 8, 12)  # in the order in which they gain most


@dataclass(frozen=True)
class Start:
    """Where a segment's fit begins: at the night's choice, or where the last segment's ended."""

    family: Physical
    state: State
    flow: Flow | None = None


@dataclass(frozen=True)
class Fitted:
    segment: Segment
    changing: bool  # whether its earlier and later samples plainly need models of their own
    astrometry: Evidence | None
    end: Start


def fit_segment(
    samples: Sequence[Measurements],
    start: Start,
    span_mjd_s: tuple[float, float],
    menu: Menu,
    flow: bool,
) -> Fitted:
    """Fit one model with every term, and then once more without those that it does not need."""
    narrow = is_narrow(int(samples[0].usable.any(axis=0).sum()))
    whole, state = _with_every_term(start, menu, narrow)
    state, estimate, cleaned, designs = settle(whole, samples, state, _BEFORE_FLOW_ENTRIES)
    if "stretch" in whole.terms:  # waves come and go through the night
        turned = best_azimuth(whole, designs, estimate.values)
        if turned is not estimate.values:
            other = optimise(whole, designs, replace(state, values=turned))
            estimate = max(estimate, other, key=lambda each: each.log_posterior)
            state = replace(state, values=absorb(state, estimate).values)
    end = Start(whole, state)
    noise_sigma = estimate.sigmas["noise_scale"] * state.noise.level_mtecu
    changing = _is_changing(estimate)
    family = pruned(whole, designs, estimate.values)
    moving = family
    if narrow:  # only windows in time can show what is needed
        moving = whole
        state = replace(state, noise=replace(state.noise, facet_persistence={}))
    if flow and (flowing := find_flow(moving, cleaned, state, menu, start.flow)):
        found, family, estimate, designs = flowing
        end = replace(end, flow=found)
        state = absorb(state, estimate)
    else:
        designs = slot_designs(cleaned, state.noise, FULL_ENTRIES)
        estimate = optimise(family, designs, state)
    zeros = zero_amplitudes(family, designs, estimate)
    ionosphere = family.ionosphere(estimate.values | zeros, rounded)
    noise = replace(
        state.noise,
        astrometry_arcsec=rounded((estimate.values | zeros).get("astrometry_arcsec", 0)),
    )
    sigmas, unconstrained = uncertainties(family, estimate, zeros)
    if noise.patches_deg:  # what the rays miss of a patch passes for depth
        unconstrained = tuple(dict.fromkeys([*unconstrained, *_BLURRED]))
        height_km = np.hypot(sigmas["height_km"], _BLURRED_HEIGHT_SHARE * ionosphere.height_km)
        sigmas["height_km"] = rounded(height_km, 2)
    segment = Segment(
        *span_mjd_s,
        ionosphere=ionosphere,
        noise=noise,
        uncertainties=sigmas | {"noise_mtecu": rounded(noise_sigma, 2)},
        unconstrained=unconstrained,
        neighbour_strides=_neighbour_strides(cleaned[0], np.ptp(span_mjd_s))
        if ionosphere.flows
        else (1,),
        alternatives=alternatives(family, estimate, zeros, cleaned, noise),
        fitted_mjd_s=tuple(
            (float(each.times_mjd_s[0]), float(each.times_mjd_s[-1])) for each in samples
        ),
    )
    astrometry = Evidence.of(ionosphere, noise, cleaned) if noise.astrometry_arcsec else None
    return Fitted(segment, changing or _is_changing(estimate), astrometry, end)


def _with_every_term(start: Start, menu: Menu, narrow: bool) -> tuple[Physical, State]:
    """Return the family that contains all that this night may need, and a start for it."""
    family = start.family
    values = start.state.values
    if "elongation" in menu.terms:
        family = family.having("elongation")
        values = {"elongation": SLIGHT_STRETCH} | values
    if narrow and "wave" in menu.terms and "wave" not in family.terms:
        family = family.having("wave", "stretch")
        values = with_wave(values, family.kernel)
    return family, replace(start.state, values=values)


def _is_changing(estimate: Estimate) -> bool:
    return estimate.disagreement > max(_CHANGE_GAIN, _CHANGE_GAIN_PER_VALUE * estimate.value_count)


def _neighbour_strides(sample: Measurements, span_s: float) -> tuple[int, ...]:
    """Return the strides at which a slot's neighbours are taken: as many as their rows allow.

    Each lies on both sides of the segment's middle, so that all slots share one factorisation.
    """
    stations, facets = (int(sample.usable.any(axis=axis).sum()) for axis in (1, 0))
    thin, full = (
        NEIGHBOUR_ROWS // (2 * facets * min(stations, each))
        for each in (LEAST_NEIGHBOUR_STATIONS, NEIGHBOUR_STATIONS)
    )
    count = max(min(thin, _NEAR_STRIDES), full)
    longest = span_s / 2 / stride_s(cadence_s(sample.times_mjd_s))
    return tuple(sorted([each for each in _STRIDES if each <= longest][:count])) or (1,)


def uncertainties(
    family: Physical, estimate: Estimate, zeros: Values
) -> tuple[Values, tuple[str, ...]]:
    """Return the sigmas of the ionosphere's fields, and those that mostly follow the prior."""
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
