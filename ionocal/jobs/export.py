"""A prediction as phases on a frequency grid, and as the facets that go with them."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ionocal.errors import InputError
from ionocal.formats import h5parm
from ionocal.formats.prediction_file import SIGMA, STATION_TERMS
from ionocal.formats.regions import format_regions
from ionocal.formats.soltab import AXIS_LIMITS, MTECU_PER_TECU, SolTab
from ionocal.formats.writer import TableSpec, h5parm_writer
from ionocal.measurements.phases import wrap
from ionocal.physics import sky
from ionocal.physics.facets import voronoi_facets
from ionocal.physics.units import RAD_HZ_PER_MTECU
from ionocal.prediction import Axes
from ionocal.solutions import Directions, Floats

_VALUES_PER_WRITE = 4_000_000
_WIDEST_HALF_RAD = np.radians(70)


@dataclass(frozen=True)
class PredictionFile:
    axes: Axes
    mean: SolTab
    others: dict[str, SolTab]  # the sigma and the station terms, by table name

    @classmethod
    def open(cls, path: Path, soltab: str | None) -> "PredictionFile":
        with h5parm.opened(path) as file:
            key = h5parm.find_soltab(path, file, soltab, ("tec",))
            mean, solset = SolTab.describe(path, file, key), file[key].parent
            if mean.kind != "tec" or not mean.direction_names:
                raise InputError(f"{path}: {key} is not TEC by direction; give predict's output")
            others = {
                name: SolTab.describe(path, file, f"{key.split('/')[0]}/{name}")
                for name in (SIGMA, *(table for table, _ in STATION_TERMS.values()))
                if name in solset
            }
            stations = h5parm.read_stations(path, solset, mean.station_names)
            directions = h5parm.read_sources(path, solset, mean.direction_names)
        others = {name: table for name, table in others.items() if table.matches(mean)}
        return cls(Axes(mean.times_mjd_s, stations, directions, 0.0), mean, others)


def frequency_grid_hz(request: str) -> Floats:
    """From START:STOP:COUNT in Hz, or from the longest frequency axis of an h5parm."""
    if parts := re.fullmatch(r"([-+.\de]+):([-+.\de]+):(\d{1,9})", request.strip(), re.IGNORECASE):
        try:
            grid = np.linspace(float(parts[1]), float(parts[2]), min(int(parts[3]), 10**6))
        except ValueError:
            grid = np.empty(0)
    elif Path(request).exists():
        with h5parm.opened(path := Path(request)) as file:
            axes = [group["freq"] for group in h5parm.soltabs(file).values() if "freq" in group]
            grids = [h5parm.small_array(path, axis, AXIS_LIMITS["freq"]) for axis in axes]
            grid = np.sort(max(grids, key=len, default=np.empty(0)).astype(float))
    else:
        grid = np.empty(0)
    sound = np.all(np.diff(grid) > 0) and np.all((grid > 1e6) & (grid < 1e12))
    if not (sound and 0 < len(grid) <= AXIS_LIMITS["freq"]):
        raise InputError(
            f"--freqs {request}: give START:STOP:COUNT in Hz, rising, such as 120e6:168e6:25, "
            "or an h5parm with a freq axis"
        )
    return grid


def write_phases(
    source: PredictionFile,
    path: Path,
    frequencies_hz: Floats,
    max_sigma_mtecu: float | None,
    command: str,
) -> float:
    """Returns the share that is flagged."""
    if max_sigma_mtecu is not None and SIGMA not in source.others:
        raise InputError(
            f"{source.mean.path}: has no {SIGMA} for --max-sigma; give predict's output"
        )
    spec, flagged = TableSpec("phase", source.axes, frequencies_hz=frequencies_hz), 0
    count = min(spec.shape[0], -(-int(np.prod(spec.shape)) // _VALUES_PER_WRITE))
    band_hz = frequencies_hz[:, None, None]
    with h5parm_writer(path, {"phase000": spec}, {"ionocal_command": command}) as tables:
        for slots in np.array_split(np.arange(spec.shape[0]), count):
            tec_mtecu = source.mean.read(slots)[:, :1, 0] * MTECU_PER_TECU
            others = {name: table.read(slots)[:, :1, 0] for name, table in source.others.items()}
            if max_sigma_mtecu is not None:
                tec_mtecu[~(others[SIGMA] * MTECU_PER_TECU <= max_sigma_mtecu)] = np.nan
            phase_rad: Any = RAD_HZ_PER_MTECU * tec_mtecu / band_hz + others.get("phase000", 0)
            phase_rad += 2 * np.pi * band_hz * others.get("clock000", 0)
            tables["phase000"].write(slots, wrap(phase_rad))
            flagged += int(np.isnan(tec_mtecu).sum())
    return flagged / float(np.prod(source.axes.shape))


def facet_regions(where: Path, directions: Directions, width_deg: float | None) -> str:
    places = directions.radec_rad
    vectors = sky.unit_vectors(places) @ sky.tangent_axes(sky.field_centre(places)).T
    needed_rad = np.arctan2(np.abs(vectors[:, :2]).max(axis=1), vectors[:, 2]).max()
    half_rad = np.radians(width_deg / 2 if width_deg else max(2 * np.degrees(needed_rad), 1))
    half_rad = min(half_rad, _WIDEST_HALF_RAD)
    if needed_rad >= half_rad:
        raise InputError(
            f"{where}: the directions span {2 * np.degrees(needed_rad):.3g} degrees, more than the "
            "facets' square; raise --width, up to 140"
        )
    if len(np.unique(vectors.round(9), axis=0)) < len(vectors):
        raise InputError(f"{where}: two directions coincide and cannot both have a facet; drop one")
    return format_regions(where, directions, voronoi_facets(places, float(half_rad)))
