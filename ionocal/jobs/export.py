"""A prediction as phases on a frequency grid, and as the facets that go with them."""

import logging
import re
import shlex
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ionocal.errors import InputError, listing
from ionocal.formats import h5parm, hdf5
from ionocal.formats.prediction_file import INSTRUMENT_TABLES, SIGMA
from ionocal.formats.regions import format_regions
from ionocal.formats.soltab import AXIS_LIMITS, MTECU_PER_TECU, SolTab
from ionocal.formats.writer import TableSpec, h5parm_writer
from ionocal.measurements.instrument import instrument_rad, phases_rad, warn_if_coarse
from ionocal.physics import sky
from ionocal.physics.voronoi import voronoi_facets
from ionocal.prediction import Axes
from ionocal.solutions import Band, Directions, Floats, Indices, Mask
from ionocal.timeline import evenly

log = logging.getLogger(__name__)
_VALUES_PER_WRITE = 4_000_000
_WIDEST_HALF_RAD = np.radians(70)


_IMAGE_MARGIN = 1.01  # regions reach just past the image, and each well into it


@dataclass(frozen=True)
class Image:
    centre_rad: Floats
    half_width_rad: float

    @classmethod
    def of(cls, given_deg: tuple[float, float, float] | None) -> "Image | None":
        """From the RA and declination of its centre, and its width."""
        if given_deg is None:
            return None
        ra, dec, width = given_deg
        if not (abs(ra) <= 360 and abs(dec) <= 90 and 0 < width <= 100):
            raise InputError(
                "--image takes the RA and declination of the centre, and a width up to 100, "
                "in degrees"
            )
        return cls(np.radians([ra, dec]), float(np.arcsin(np.radians(width / 2))))

    def holds(self, radec_rad: Floats) -> Mask:
        return np.abs(sky.to_lm(radec_rad, self.centre_rad)).max(axis=1) < np.sin(
            self.half_width_rad
        )


@dataclass(frozen=True)
class PredictionFile:
    axes: Axes
    mean: SolTab
    others: dict[str, SolTab]  # the sigma and the station terms, by table name

    @classmethod
    def open(cls, path: Path, soltab: str | None) -> "PredictionFile":
        with hdf5.opened(path) as file:
            key = h5parm.find_soltab(path, file, soltab, ("tec",))
            mean, solset = SolTab.describe(path, file, key), file[key].parent
            if mean.kind != "tec" or not mean.direction_names:
                raise InputError(f"{path}: {key} is not TEC by direction; give predict's output")
            others = {
                name: SolTab.describe(path, file, f"{key.split('/')[0]}/{name}")
                for name in (SIGMA, *(table for table, _ in INSTRUMENT_TABLES.values()))
                if name in solset
            }
            stations = h5parm.read_stations(path, solset, mean.station_names)
            directions = h5parm.read_sources(path, solset, mean.direction_names)
        others = {
            name: table
            for name, table in others.items()
            if replace(
                table, direction_names=table.direction_names or mean.direction_names
            ).matches(mean)
        }
        return cls(Axes(mean.times_mjd_s, stations, directions, 0.0), mean, others)

    @property
    def band(self) -> Band | None:
        table = self.others.get(INSTRUMENT_TABLES["spectrum_rad"][0])
        return table.band if table else None

    def instrument(self, slots: Indices) -> dict[str, Floats]:
        """The terms are the same in all directions, but may be flagged in some."""
        found = {}
        for name, (table, _) in INSTRUMENT_TABLES.items():
            if table in self.others:
                values = np.fmax.reduce(self.others[table].read(slots), axis=4)
                found[name] = values if name == "spectrum_rad" else values[:, 0, 0]
        return found


def frequency_grid_hz(request: str) -> Floats:
    """From START:STOP:COUNT in Hz, or from the longest frequency axis of an h5parm."""
    if parts := re.fullmatch(r"([-+.\de]+):([-+.\de]+):(\d{1,9})", request.strip(), re.IGNORECASE):
        try:
            grid = np.linspace(float(parts[1]), float(parts[2]), min(int(parts[3]), 10**6))
        except ValueError:
            grid = np.empty(0)
    elif Path(request).exists():
        with hdf5.opened(path := Path(request)) as file:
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
    keep_flags: bool = False,
) -> float:
    """Returns the share that is flagged. Unless flags are asked for, there are none."""
    if max_sigma_mtecu is not None and SIGMA not in source.others:
        raise InputError(
            f"{source.mean.path}: has no {SIGMA} for --max-sigma; give predict's output"
        )
    hands = source.band.polarisations if source.band else ()
    order = ("time", "freq", "ant", "dir", *["pol"] * (len(hands) > 1))
    spec = TableSpec("phase", source.axes, band=Band(frequencies_hz, hands), order=order)
    count, flagged, filled = (
        min(spec.shape[0], -(-int(np.prod(spec.shape)) // _VALUES_PER_WRITE)),
        0,
        0,
    )
    probe = evenly(spec.shape[0], 4)
    tec_mtecu, clock_s = (
        source.mean.read(probe)[:, 0, 0] * MTECU_PER_TECU,
        source.instrument(probe).get("clock_s"),
    )
    warn_if_coarse(
        tec_mtecu[..., evenly(tec_mtecu.shape[2], 16)],
        clock_s,
        frequencies_hz,
        float(frequencies_hz.mean()),
    )
    with h5parm_writer(path, {"phase000": spec}, {"ionocal_command": command}) as tables:
        for slots in np.array_split(np.arange(spec.shape[0]), count):
            tec_mtecu = source.mean.read(slots)[:, 0, 0] * MTECU_PER_TECU
            if max_sigma_mtecu is not None:
                sigma_mtecu = source.others[SIGMA].read(slots)[:, 0, 0] * MTECU_PER_TECU
                tec_mtecu[~(sigma_mtecu <= max_sigma_mtecu)] = np.nan
            elif not keep_flags:
                filled += int(np.isnan(tec_mtecu).sum())
                tec_mtecu = np.nan_to_num(tec_mtecu)
            common_rad = instrument_rad(source.instrument(slots), source.band, frequencies_hz)
            tables["phase000"].write(slots, phases_rad(tec_mtecu, common_rad, frequencies_hz))
            flagged += int(np.isnan(tec_mtecu).sum())
    if filled:
        log.warning(
            "%.2g%% of the values have no prediction and get no correction, as one flag can turn a "
            "whole facet into NaN in WSClean before 3.2; see --keep-flags and predict's "
            "--fill-stations",
            100 * filled / np.prod(source.axes.shape),
        )
    return flagged / float(np.prod(source.axes.shape))


def facet_regions(
    where: Path, directions: Directions, width_deg: float | None, image: Image | None = None
) -> str:
    """Voronoi cells in a square: that of the image, or else one about the directions."""
    places = directions.radec_rad
    centre = image.centre_rad if image else sky.field_centre(places)
    vectors = sky.unit_vectors(places) @ sky.tangent_axes(centre).T
    needed_rad = np.arctan2(np.abs(vectors[:, :2]).max(axis=1), vectors[:, 2]).max()
    half_rad = np.radians(width_deg / 2 if width_deg else max(2 * np.degrees(needed_rad), 1))
    half_rad = image.half_width_rad * _IMAGE_MARGIN if image else min(half_rad, _WIDEST_HALF_RAD)
    if needed_rad >= half_rad and not image:
        raise InputError(
            f"{where}: the directions span {2 * np.degrees(needed_rad):.3g} degrees, more than the "
            "facets' square; raise --width, up to 140"
        )
    if len(np.unique(vectors.round(9), axis=0)) < len(vectors):
        raise InputError(f"{where}: two directions coincide and cannot both have a facet; drop one")
    cells = voronoi_facets(places, float(half_rad), centre)
    inner = voronoi_facets(places, image.half_width_rad / _IMAGE_MARGIN, centre) if image else cells
    inside = np.array([len(corners) > 2 for corners in inner])
    if not inside.all():
        log.warning(
            "facets outside the image would abort WSClean, and get no region; version 3.7 then "
            "needs -no-solution-directions-check: %s",
            listing(np.array(directions.names)[~inside]),
        )
        cells = voronoi_facets(places[inside], float(half_rad), centre)
    return format_regions(where, directions.take(np.flatnonzero(inside)), cells)


def imager_options(solutions: Path, regions: Path | None, tables: Sequence[str]) -> str:
    words = [
        "-facet-regions",
        str(regions or "FACETS.reg"),
        "-apply-facet-solutions",
        str(solutions),
    ]
    return shlex.join([*words, ",".join(tables)])
