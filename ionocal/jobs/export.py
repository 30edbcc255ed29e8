"""A prediction as phases on a frequency grid."""

import logging
import re
import shlex
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import h5py
import numpy as np

from ionocal.errors import InputError
from ionocal.formats import h5parm, hdf5, killms
from ionocal.formats.lists import read_directions
from ionocal.formats.prediction_file import INSTRUMENT_TABLES, SIGMA
from ionocal.formats.soltab import AXIS_LIMITS, DIAGONAL, MTECU_PER_TECU, SolTab
from ionocal.formats.writer import TableSpec, h5parm_writer
from ionocal.measurements import robust
from ionocal.measurements.instrument import instrument_rad, phases_rad, warn_if_coarse
from ionocal.physics import sky
from ionocal.prediction import Axes
from ionocal.solutions import Band, Directions, Floats, Indices
from ionocal.timeline import evenly

log = logging.getLogger(__name__)
_VALUES_PER_WRITE = 4_000_000


@dataclass(frozen=True)
class PredictionFile:
    axes: Axes
    mean: SolTab
    others: dict[str, SolTab]  # the sigma and the station terms, by table name

    @classmethod
    def open(cls, path: Path, soltab: str | None) -> "PredictionFile":
        with hdf5.opened(path) as file:
            key = h5parm.find_soltab(path, file, soltab, ("tec",))
            mean = SolTab.describe(path, file, key)
            solset = file[key].parent
            if mean.kind != "tec" or not mean.direction_names:
                raise InputError(f"{path}: {key} is not TEC by direction; give predict's output")
            others = {
                name: SolTab.describe(path, file, f"{key.split('/')[0]}/{name}")
                for name in (SIGMA, *(table for table, _ in INSTRUMENT_TABLES.values()))
                if name in solset
            }
            _require_prediction(mean, solset, others)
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
        """Read the stations' own terms, which all directions share but some may have flagged."""
        found = {}
        for name, (table, _) in INSTRUMENT_TABLES.items():
            if table in self.others:
                values = np.fmax.reduce(self.others[table].read(slots), axis=4)
                found[name] = values if name == "spectrum_rad" else values[:, 0, 0]
        return found


def _require_prediction(mean: SolTab, solset: h5py.Group, others: dict[str, SolTab]) -> None:
    """Refuse a solver's file whose TEC is not, with the stations' own terms, its whole solution."""
    where = f"{mean.path}: is a solver's file"
    remedy = "give it to refine, or to predict first"
    if killms.is_converted_tec(mean, solset):
        raise InputError(f"{where} with killMS's sign of TEC; {remedy}")
    probe = evenly(len(mean.times_mjd_s), 8)
    if np.any(robust.extent(mean.read(probe), axis=1) > 0):
        raise InputError(f"{where} whose TEC differs between channels; {remedy}")
    for name, group in solset.items():
        if not isinstance(group, h5py.Group) or group.name.strip("/") == mean.key:
            continue
        kind = h5parm.soltab_kind(group)
        table = others.get(name)
        if kind not in ("phase", "clock", "delay"):
            continue
        if table is None or not table.matches(replace(mean, direction_names=table.direction_names)):
            raise InputError(f"{where}, and {name} is part of its solution; {remedy}")
        values = table.read(probe)
        spectral = name != INSTRUMENT_TABLES["spectrum_rad"][0] and table.values_per_cell > 1
        if spectral or np.any(robust.extent(values, axis=4) > 0):
            raise InputError(f"{where}, whose {name} differs by direction or channel; {remedy}")


def directions_of(path: Path, soltab: str | None) -> Directions:
    """Return the directions of the named table, or else of the file, whatever kind it is."""
    if soltab is None:
        return read_directions(path)
    with hdf5.opened(path) as file:
        key = h5parm.find_soltab(path, file, soltab, ())
        names = SolTab.describe(path, file, key).direction_names
        return h5parm.read_sources(path, file[key].parent, names)


def frequency_grid_hz(request: str) -> Floats:
    """Return the channels of START:STOP:COUNT in Hz, or an h5parm's longest frequency axis."""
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
    facets: Directions,
    *,
    command: str,
    max_sigma_mtecu: float | None = None,
    keep_flags: bool = False,
    both_polarisations: bool = False,
) -> float:
    """Write the phases of some of the directions, and return the share that is flagged.

    Unless flags are asked for, there are none.
    """
    if max_sigma_mtecu is not None and SIGMA not in source.others:
        raise InputError(
            f"{source.mean.path}: has no {SIGMA} for --max-sigma; give predict's output"
        )
    polarisations = source.band.polarisations if source.band else ()
    if len(polarisations) < len(DIAGONAL):
        polarisations = DIAGONAL if both_polarisations else ()
    order = (
        ("time", "freq", "ant", "dir", "pol") if polarisations else ("time", "freq", "ant", "dir")
    )
    columns = sky.closest(facets.radec_rad, source.axes.directions.radec_rad)[0]
    axes = replace(source.axes, directions=facets)
    spec = TableSpec("phase", axes, band=Band(frequencies_hz, polarisations), order=order)
    count = min(spec.shape[0], -(-int(np.prod(spec.shape)) // _VALUES_PER_WRITE))
    flagged = filled = 0
    _check_sampling(source, frequencies_hz)
    with h5parm_writer(path, {"phase000": spec}, {"ionocal_command": command}) as tables:
        for slots in np.array_split(np.arange(spec.shape[0]), count):
            tec_mtecu = source.mean.read(slots)[:, 0, 0][..., columns] * MTECU_PER_TECU
            if max_sigma_mtecu is not None:
                sigma_mtecu = (
                    source.others[SIGMA].read(slots)[:, 0, 0][..., columns] * MTECU_PER_TECU
                )
                tec_mtecu[~(sigma_mtecu <= max_sigma_mtecu)] = np.nan
            elif not keep_flags:
                filled += int(np.isnan(tec_mtecu).sum())
                tec_mtecu = np.nan_to_num(tec_mtecu)
            common_rad = instrument_rad(source.instrument(slots), source.band, frequencies_hz)
            phases = phases_rad(tec_mtecu, common_rad, frequencies_hz)
            copies = max(len(polarisations), 1) // phases.shape[2]
            tables["phase000"].write(slots, np.repeat(phases, copies, axis=2))
            flagged += int(np.isnan(tec_mtecu).sum())
    if filled:
        log.warning(
            "%.2g%% of the values have no prediction and get no correction, as one flag can turn a "
            "whole facet into NaN in WSClean before 3.2; see --keep-flags and predict's "
            "--fill-stations",
            100 * filled / np.prod(axes.shape),
        )
    return flagged / float(np.prod(axes.shape))


def _check_sampling(source: PredictionFile, frequencies_hz: Floats) -> None:
    """Warn if the frequencies are too few for a sample of the prediction."""
    slots = evenly(source.axes.shape[0], 4)
    tec_mtecu = source.mean.read(slots)[:, 0, 0] * MTECU_PER_TECU
    sample_mtecu = tec_mtecu[..., evenly(tec_mtecu.shape[2], 16)]
    clock_s = source.instrument(slots).get("clock_s")
    warn_if_coarse(sample_mtecu, clock_s, frequencies_hz, float(frequencies_hz.mean()))


def wsclean_options(solutions: Sequence[Path], regions: Path | None, tables: Sequence[str]) -> str:
    """Return WSClean's options. It takes one file of solutions for each Measurement Set."""
    words = ["-facet-regions", str(regions or "FACETS.reg"), "-apply-facet-solutions"]
    return shlex.join([*words, ",".join(map(str, solutions)), ",".join(tables)])
