"""MODEL.json. Format 2 only adds keys to format 1, whose meaning their defaults keep."""

import json
from dataclasses import asdict, fields
from itertools import pairwise
from pathlib import Path
from typing import Any

from ionocal import __version__
from ionocal.errors import InputError
from ionocal.formats.output import write_text
from ionocal.formats.text import read_text
from ionocal.model import Ionosphere, Model, Noise, Segment

FORMAT = "ionocal-model"
FORMAT_VERSION = 2
_ESSENTIAL = ("kernel", "layer", "height_km", "thickness_km", "hpd_km", "fed_sigma_per_m3")


def model_document(model: Model) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "ionocal_version": __version__,
        "log_evidence": model.log_evidence,
        "abandoned": model.abandoned,
        "facets_deg": model.facets_deg,
        "segments": [asdict(segment, dict_factory=_used) for segment in model.segments],
    }


def _used(items: list[tuple[str, Any]]) -> dict[str, Any]:
    """Leave patches out where there are none, so that earlier releases can read the file too."""
    return {key: value for key, value in items if value or key != "patches_deg"}


def write_model(model: Model, path: Path) -> None:
    write_text(path, json.dumps(model_document(model), indent=2, allow_nan=False) + "\n")


def read_model(path: Path) -> Model:
    text = read_text(path)
    try:
        document = json.loads(text)
        if not isinstance(document, dict) or document.get("format") != FORMAT:
            raise ValueError(f'it lacks "format": "{FORMAT}"')
        version = _number(document["format_version"], "format_version", 1, 1e9)
        model = _model(document) if version <= FORMAT_VERSION else None
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError, InputError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(
            f"{path}: is damaged or not a model file ({cause}); correct it, or fit again"
        ) from error
    if model is None:
        raise InputError(
            f"{path}: has format version {version:g}, newer than the {FORMAT_VERSION} that this "
            "ionocal reads; upgrade ionocal"
        )
    return model


def _model(document: dict[str, Any]) -> Model:
    segments = tuple(_segment(entry) for entry in document["segments"])
    if not segments or any(a.start_mjd_s > b.start_mjd_s for a, b in pairwise(segments)):
        raise ValueError("it must have segments, in order of time")
    evidence = _numbers(document.get("log_evidence", {}), -1e300, 1e300)
    places = {name: _pair(pair, name, 360) for name, pair in document.get("facets_deg", {}).items()}
    return Model(segments, evidence, _names(document.get("abandoned", [])), places)


def _segment(entry: dict[str, Any]) -> Segment:
    _require_known(Segment, entry)
    start_mjd_s = _number(entry["start_mjd_s"], "start_mjd_s", 0, 1e11)
    strides = [_number(n, "neighbour_strides", 1, 64) for n in entry.get("neighbour_strides", [1])]
    return Segment(
        start_mjd_s=start_mjd_s,
        end_mjd_s=_number(entry["end_mjd_s"], "end_mjd_s", start_mjd_s, 1e11),
        ionosphere=_ionosphere(entry["ionosphere"]),
        noise=_noise(entry["noise"]),
        uncertainties=_numbers(entry.get("uncertainties", {}), 0, 1e300),
        unconstrained=_names(entry.get("unconstrained", [])),
        neighbour_strides=tuple(sorted({1, *map(round, strides)})),
        alternatives=tuple(
            tuple(map(_ionosphere, group)) for group in entry.get("alternatives", []) if group
        ),
        fitted_mjd_s=tuple(
            _pair(span, "fitted_mjd_s", 1e11) for span in entry.get("fitted_mjd_s", [])
        ),
    )


def _ionosphere(entry: dict[str, Any]) -> Ionosphere:
    _require_known(Ionosphere, entry)
    if missing := [name for name in _ESSENTIAL if name not in entry]:
        raise KeyError(missing[0])
    return Ionosphere(**entry)


def _noise(entry: dict[str, Any]) -> Noise:
    _require_known(Noise, entry)
    if not isinstance(follows_slots := entry.get("follows_slots", False), bool):
        raise ValueError(f"follows_slots is {follows_slots!r}, not true or false")
    return Noise(
        level_mtecu=_number(entry["level_mtecu"], "level_mtecu", 0, 1e9),
        station_factors=_numbers(entry.get("station_factors", {}), 0, 1e12),
        facet_factors=_numbers(entry.get("facet_factors", {}), 0, 1e12),
        facet_persistence=_numbers(entry.get("facet_persistence", {}), 0, 0.999),
        bad_stations=_names(entry.get("bad_stations", [])),
        bad_facets=_names(entry.get("bad_facets", [])),
        follows_slots=follows_slots,
        offsets_arcsec={
            name: _pair(pair, name, 1e4) for name, pair in entry.get("offsets_arcsec", {}).items()
        },
        astrometry_arcsec=_number(entry.get("astrometry_arcsec", 0), "astrometry_arcsec", 0, 1e4),
        patches_deg={
            name: _patch(rays, name) for name, rays in entry.get("patches_deg", {}).items()
        },
    )


def _patch(rays: Any, name: str) -> tuple[tuple[float, ...], ...]:
    found = tuple((*_pair(place, name, 360), _number(share, name, 0, 1)) for *place, share in rays)
    if abs(sum(ray[2] for ray in found) - 1) > 1e-4:
        raise ValueError(f"the shares of the rays of {name} do not add up to 1")
    return found


def _require_known(kind: Any, entry: dict[str, Any]) -> None:
    if unknown := set(entry) - {field.name for field in fields(kind)}:
        raise ValueError(f"it has the unknown key {min(unknown)!r}")


def _pair(entries: Any, name: str, most: float) -> tuple[float, float]:
    first, second = (_number(entry, name, -most, most) for entry in entries)
    return first, second


def _number(value: Any, name: str, least: float, most: float) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not least <= value <= most:
        raise ValueError(f"{name} is {value!r}, not a number from {least:g} to {most:g}")
    return float(value)


def _numbers(entries: dict[str, Any], least: float, most: float) -> dict[str, float]:
    return {name: _number(value, name, least, most) for name, value in entries.items()}


def _names(entries: Any) -> tuple[str, ...]:
    if not isinstance(entries, list) or not all(isinstance(entry, str) for entry in entries):
        raise ValueError(f"{entries!r} is not a list of names")
    return tuple(entries)
