"""MODEL.json."""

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

FORMAT, FORMAT_VERSION = "ionocal-model", 1
_ESSENTIAL = ("kernel", "layer", "height_km", "thickness_km", "hpd_km", "fed_sigma_per_m3")


def model_document(model: Model) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "ionocal_version": __version__,
        "log_evidence": model.log_evidence,
        "segments": [asdict(segment) for segment in model.segments],
    }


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
    return Model(segments, _numbers(document.get("log_evidence", {}), -1e300, 1e300))


def _segment(entry: dict[str, Any]) -> Segment:
    for kind, given in (
        (Segment, entry),
        (Ionosphere, entry["ionosphere"]),
        (Noise, entry["noise"]),
    ):
        if unknown := set(given) - {field.name for field in fields(kind)}:
            raise ValueError(f"it has the unknown key {min(unknown)!r}")
    if missing := [name for name in _ESSENTIAL if name not in entry["ionosphere"]]:
        raise KeyError(missing[0])
    noise = entry["noise"]
    start_mjd_s = _number(entry["start_mjd_s"], "start_mjd_s", 0, 1e11)
    return Segment(
        start_mjd_s,
        _number(entry["end_mjd_s"], "end_mjd_s", start_mjd_s, 1e11),
        Ionosphere(**entry["ionosphere"]),
        Noise(
            _number(noise["level_mtecu"], "level_mtecu", 0, 1e9),
            _numbers(noise.get("station_factors", {}), 0, 1e12),
            _numbers(noise.get("facet_factors", {}), 0, 1e12),
            _numbers(noise.get("facet_persistence", {}), 0, 0.999),
            _names(noise.get("bad_stations", [])),
            _names(noise.get("bad_facets", [])),
        ),
        _numbers(entry.get("uncertainties", {}), 0, 1e300),
        _names(entry.get("unconstrained", [])),
    )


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
