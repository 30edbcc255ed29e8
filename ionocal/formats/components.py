"""The components of a makesourcedb sky model, as bright as they are at one frequency."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ionocal.errors import InputError
from ionocal.formats.skymodel import source_rows
from ionocal.formats.text import parse_number
from ionocal.solutions import Floats

_MOST_JY = 1e30


@dataclass(frozen=True)
class Components:
    names: np.ndarray
    patches: np.ndarray  # a component without a patch is its own
    places_rad: Floats
    flux_jy: Floats  # a clean component's may be negative
    axes_rad: Floats  # (component, 2): a Gaussian's full widths at half maximum


def read_components(path: Path, frequency_hz: float) -> Components:
    names, patches, table = [], [], []
    for number, row, place_rad in source_rows(path):
        try:
            table.append([*place_rad, _flux_jy(row, frequency_hz), *_axes_arcsec(row)])
        except (ValueError, OverflowError) as error:
            raise InputError(f"{path}: line {number}: {error}; correct it") from error
        names.append(row["name"])
        patches.append(row.get("patch") or row["name"])
    numbers = np.clip(table, -_MOST_JY, _MOST_JY)
    axes_rad = np.radians(numbers[:, 3:] / 3600)
    return Components(np.array(names), np.array(patches), numbers[:, :2], numbers[:, 2], axes_rad)


def _flux_jy(row: dict[str, str], frequency_hz: float) -> float:
    """Return Stokes I, with a spectrum that is a polynomial in the logarithms, or a plain one."""
    flux_jy = parse_number(row.get("i") or "1")
    words = re.findall(r"[^\s,\[\]]+", row.get("spectralindex", ""))
    terms = [_optional(word) for word in words]
    reference_hz = _optional(row.get("referencefrequency", ""))
    if not terms or reference_hz <= 0:
        return flux_jy
    ratio = frequency_hz / reference_hz
    if row.get("logarithmicsi", "").lower() in ("false", "f", "0", "no", "n"):
        return flux_jy + (ratio - 1) * float(np.polyval(terms[::-1], ratio - 1))
    return flux_jy * ratio ** float(np.polyval(terms[::-1], np.log10(ratio)))


def _axes_arcsec(row: dict[str, str]) -> list[float]:
    is_gaussian = row.get("type", "").lower() == "gaussian"
    return [is_gaussian * _optional(row.get(axis, "")) for axis in ("majoraxis", "minoraxis")]


def _optional(text: str) -> float:
    """Return a number, or 0 where a source finder left none, or NaN."""
    try:
        return parse_number(text)
    except ValueError:
        return 0.0
