"""What `refine` says of the files that it wrote, and how to give them to an imager."""

import logging
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ionocal.errors import listing
from ionocal.jobs.destination import Destination
from ionocal.jobs.export import wsclean_options
from ionocal.jobs.report import Report
from ionocal.judging.scores import AFTER, FINEST
from ionocal.measurements import robust
from ionocal.refining.facets import Facets
from ionocal.refining.piece_writer import RefinedPiece, is_npz
from ionocal.timeline import iso

log = logging.getLogger(__name__)

_NOTABLE_SHARE = 0.1


def refine_summary(
    report: Report,
    facets: Facets,
    pieces: Sequence[RefinedPiece],
    destination: Destination,
) -> dict[str, Any]:
    """Return the JSON summary, and warn where the output fell back on the input."""
    first = pieces[0]
    regions = next(iter(destination.regions), None)
    amplitudes = "smooth" if np.any(report.input_share < 1) else "nearest"
    return report.summary() | {
        "slots": len(first.rows) if len(pieces) == 1 else report.axes.shape[0],
        "directions": len(facets.directions),
        "facets": len(facets.directions),
        "imaging_cost": len(facets.directions) / len(first.gains.piece.directions),
        "imager_gb": _imager_gb(pieces, len(facets.directions)),
        "facet_curve": _facet_curve(report, facets),
        "tables": first.tables,
        "carried_tables": [key.split("/")[1] for key in first.gains.other_tables],
        "amplitudes": amplitudes if first.gains.amplitudes else None,
        "fallback": _fallback(report, keeps_calibrators=first.exact),
        "filled_share": report.filled[0] / report.filled[1],
        "output": destination.output,
        "outputs": destination.solutions,
        "carried": destination.carried,
        "regions": regions,
        "model": destination.model,
        **_imager_options(pieces, regions, destination.carried),
    }


def _imager_gb(pieces: Sequence[RefinedPiece], facets: int) -> dict[str, dict[str, float]]:
    """Return what the imagers need for the solutions, with the input's facets and with the new.

    WSClean holds every table in double precision, and one of them three times while it loads.
    DDFacet caches all gains as full matrices, once for each Measurement Set.
    """
    cells = [len(x.rows) * len(x.gains.channels_hz) * len(x.gains.piece.stations) for x in pieces]
    tables = len(pieces[0].tables) * sum(cells) + 2 * max(cells)
    by_facet = {
        "wsclean_memory": 8 * tables * max(len(pieces[0].polarisations), 1),
        "ddfacet_cache": 32 * sum(cells),
    }
    counts = {"before": len(pieces[0].gains.piece.directions), "after": facets}
    return {
        name: {when: size * count / 1e9 for when, count in counts.items()}
        for name, size in by_facet.items()
    }


def _facet_curve(report: Report, facets: Facets) -> list[dict[str, float]]:
    """Return the error to expect against the number of facets.

    The curve is scaled so that it gives the judge's figure at the number that was written.
    """
    if report.expected is None or not len(facets.coarseness):
        return []
    squares = report.expected.rms_rad() ** 2
    floor = min(squares[FINEST], squares[AFTER])
    return [
        {
            "facets": int(number),
            "phase_rms_rad": float(np.sqrt(floor + ratio * (squares[AFTER] - floor))),
        }
        for number, ratio in facets.coarseness
    ]


def _fallback(report: Report, keeps_calibrators: bool) -> dict[str, Any]:
    axes = report.input_axes
    by_station, by_slot = (robust.mean(report.input_share, axis).ravel() for axis in (0, 1))
    share = float(np.nan_to_num(robust.mean(report.input_share).item(), nan=1))
    stations = {
        name: float(fraction)
        for name, fraction in zip(axes.stations.names, by_station, strict=True)
        if fraction > _NOTABLE_SHARE
    }
    if stations:
        log.warning(
            "the model does not beat the input, and falls back towards it, for: %s",
            listing(f"{name} ({fraction:.0%})" for name, fraction in stations.items()),
        )
    edges = np.flatnonzero(np.diff(np.r_[False, by_slot > 0.5, False])).reshape(-1, 2)
    return {
        "share": share,
        "calibrators_share": 1.0 if keeps_calibrators else share,
        "stations": stations,
        "times": [[iso(axes.times_mjd_s[a]), iso(axes.times_mjd_s[b - 1])] for a, b in edges],
    }


def _imager_options(
    pieces: Sequence[RefinedPiece], regions: Path | None, carried: Sequence[Path]
) -> dict[str, Any]:
    """Return the options that work for these files, or else what to do to get some that do."""
    first = pieces[0]
    paths = [each.path for each in pieces]
    options: dict[str, str | None] = {"wsclean_options": None, "ddfacet_options": None}
    advice = {}
    if is_npz(first.path):
        advice["WSClean"] = "it reads no .npz; refine to a name that ends in .h5"
    elif any("," in str(path) for path in paths):
        advice["WSClean"] = "it splits names at commas; rename the files"
    elif regions:
        options["wsclean_options"] = wsclean_options(paths, regions, first.tables)
    else:
        options["wsclean_options"] = wsclean_options(paths, None, first.tables)
        make = shlex.join(["ionocal", "export", str(first.path), "--regions", "FACETS.reg"])
        advice["WSClean"] = f"make its regions first, with `{make}`"

    if len(pieces) > 1:
        advice["DDFacet"] = "put each file in the place of the one that it comes from"
    elif word := first.ddfacet_word:
        slow = [str(path) for path in carried if is_npz(path) and is_npz(first.path)]
        words = f"[{','.join([word, *slow])}]" if slow else word
        options["ddfacet_options"] = shlex.join(["--DDESolutions-DDSols", words])
    elif len(first.polarisations) < 2:
        advice["DDFacet"] = "it needs a pol axis with XX and YY; refine with --both-polarisations"
    else:
        advice["DDFacet"] = (
            "it takes an h5parm only with .h5 in its name, two or more slots, diagonal gains and "
            "one grid for all tables; give it killMS solutions instead"
        )
    return options | {"imager_advice": advice}
