"""Between phases and complex numbers, in single precision and faster than NumPy's own."""

from typing import Any

import numpy as np

from ionocal.physics.compiled import compiled, decay, polynomial, sine_of_turns
from ionocal.physics.units import TURN_RAD
from ionocal.solutions import Complexes, Floats


def _arctangent_series() -> tuple[np.float32, ...]:
    """Return arctan(x) / x as a polynomial in x², for x up to 1. It is good to 1e-7."""
    series = np.polynomial.Chebyshev.interpolate(
        lambda square: np.arctan(np.sqrt(square)) / np.sqrt(square), 8, domain=[0, 1]
    )
    return tuple(np.float32(term) for term in series.convert(kind=np.polynomial.Polynomial).coef)


_ARCTANGENT = _arctangent_series()[::-1]


def phasor(phase_rad: Floats) -> Complexes:
    """Return exp(i phase). NaN stays NaN."""
    phase_rad = np.ascontiguousarray(phase_rad, np.float32)
    found = np.empty(phase_rad.shape, np.complex64)
    _fill_phasors(phase_rad.reshape(-1), found.reshape(-1).view(np.float32))
    return found


def exponential(logarithms: Complexes) -> Complexes:
    """Return exp of each value. A phase that is NaN stays NaN."""
    logarithms = np.ascontiguousarray(logarithms, np.complex64)
    found = np.empty_like(logarithms)
    _fill_exponentials(*(each.reshape(-1).view(np.float32) for each in (logarithms, found)))
    return found


def phase_of(values: Complexes) -> Floats:
    """Return the angle of each value: 0 for zero, and NaN for NaN."""
    values = np.ascontiguousarray(values, np.complex64)
    phase_rad = np.empty(values.shape, np.float32)
    _fill_angles(values.reshape(-1).view(np.float32), phase_rad.reshape(-1))
    # Compiled code may assume that there are no NaNs.
    np.copyto(phase_rad, np.nan, where=np.isnan(values))
    return phase_rad


@compiled
def _fill_phasors(phase_rad: Floats, parts: Floats) -> None:
    for index in range(len(phase_rad)):
        turns = phase_rad[index] * np.float32(1 / TURN_RAD)
        parts[2 * index] = sine_of_turns(turns + np.float32(0.25))
        parts[2 * index + 1] = sine_of_turns(turns)


@compiled
def _fill_exponentials(logarithms: Floats, parts: Floats) -> None:
    for index in range(len(parts) // 2):
        growth, turns = logarithms[2 * index], logarithms[2 * index + 1] * np.float32(1 / TURN_RAD)
        shrinking: Any = max(-growth, np.float32(-80))  # beyond that it would overflow
        size = decay(shrinking)[0]
        parts[2 * index] = size * sine_of_turns(turns + np.float32(0.25))
        parts[2 * index + 1] = size * sine_of_turns(turns)


@compiled
def _fill_angles(parts: Floats, phase_rad: Floats) -> None:
    for index in range(len(phase_rad)):
        real, imaginary = parts[2 * index], parts[2 * index + 1]
        smaller, larger = min(abs(real), abs(imaginary)), max(abs(real), abs(imaginary))
        ratio = smaller / max(larger, np.float32(1e-37))
        angle = ratio * polynomial(_ARCTANGENT, ratio * ratio)
        angle = np.float32(np.pi / 2) - angle if abs(imaginary) > abs(real) else angle
        angle = np.float32(np.pi) - angle if real < 0 else angle
        phase_rad[index] = -angle if imaginary < 0 else angle
