"""killMS solutions: an .npz of complex gains, seen as the tables of an h5parm."""

from __future__ import annotations

import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ionocal.errors import InputError
from ionocal.formats import npz
from ionocal.formats.h5parm import text_of
from ionocal.formats.output import replacing, require_space
from ionocal.formats.soltab import DIAGONAL, FULL_JONES, SolTab, check_times
from ionocal.physics import sky
from ionocal.solutions import Complexes, Directions, Floats, Indices

_END_STRETCH_S = 1000.0
_BYTES_PER_READ = 30_000_000
_CARRIED = (
    "StationNames",
    "FreqDomains",
    "BeamTimes",
    "MSName",
    "MSNameTime0",
    "ModelName",
    "SourceCatSub",
)
# What DDFacet and MergeSols.py read without asking, for a file that lacks it or has it as a pickle.
_NEEDED = {
    "BeamTimes": np.empty(0),
    "SourceCatSub": np.empty(0),
    "ModelName": np.array(""),
    "MSName": np.array(""),
}


@dataclass(frozen=True)
class KillMSFile:
    path: Path
    records: npz.LargeArray
    masks: npz.LargeArray | None
    smoothed_tec: npz.LargeArray | None
    spans_s: Floats  # (slot, 2), as the file has them
    catalogue: Any
    has_cross_terms: bool

    @classmethod
    def open(cls, path: Path) -> KillMSFile:
        with npz.opened(path) as archive:
            keys = {name.removesuffix(".npy") for name in archive.namelist()}
        records = npz.LargeArray(path, "Sols") if "Sols" in keys else None
        if records is None or {"t0", "t1", "G"} - set(records.dtype.names or ()):
            raise InputError(f"{path}: has no Sols with t0, t1 and G; give a killMS .sols.npz")
        shape = (*records.shape, *records.dtype["G"].shape)
        if len(shape) != 6 or shape[4:] != (2, 2) or not all(shape):
            raise InputError(f"{path}: its gains are not slot, channel, station, direction, 2, 2")
        masks, tec = (
            npz.LargeArray(path, key) if key in keys else None for key in ("MaskedSols", "SolsTEC")
        )
        if (masks and masks.shape != shape) or (tec and tec.shape != (shape[0], *shape[3:1:-1])):
            raise InputError(f"{path}: MaskedSols or SolsTEC does not fit the gains; merge again")
        catalogues = (npz.small_array(path, key) for key in ("ClusterCat", "SkyModel"))
        catalogue = next((each for each in catalogues if _lists(each, shape[3])), None)
        if catalogue is None:
            raise InputError(
                f"{path}: has no ClusterCat with ra and dec for its {shape[3]} directions"
            )
        parts = np.array_split(
            np.arange(shape[0]),
            min(shape[0], shape[0] * records.dtype.itemsize // _BYTES_PER_READ + 1),
        )
        spans_s = [
            np.concatenate([records.read(rows, end) for rows in parts]) for end in ("t0", "t1")
        ]
        crossed = any(
            np.any(np.abs(records.read(rows, "G")[..., [0, 1], [1, 0]]) > 0) for rows in parts
        )
        spans = np.transpose(spans_s).astype(float)
        return cls(
            path=path,
            records=records,
            masks=masks,
            smoothed_tec=tec,
            spans_s=spans,
            catalogue=catalogue,
            has_cross_terms=crossed,
        )

    @property
    def directions(self) -> Directions:
        """Named as losoto's converter names them, as the catalogue's own names are often empty."""
        radec_rad = np.column_stack([self.catalogue["ra"] % (2 * np.pi), self.catalogue["dec"]])
        return Directions(
            tuple(f"Dir{i:02d}" for i in range(len(radec_rad))), radec_rad.astype(float)
        )

    @property
    def times_mjd_s(self) -> Floats:
        """The slots' middles, without killMS's stretch of the first and the last slot."""
        start, end = self.spans_s.T.copy()
        usual_s = np.median((end - start)[1:-1]) if len(start) > 2 else 0.0
        longest_s = max(usual_s + _END_STRETCH_S / 2, _END_STRETCH_S)
        if end[0] - start[0] > longest_s:
            start[0] += _END_STRETCH_S
        if end[-1] - start[-1] > longest_s:
            end[-1] -= _END_STRETCH_S
        return (start + end) / 2

    def read_gains(self, slots: Indices) -> Complexes:
        """Return (time, freq, pol, station, direction) gains, with NaN for flags."""
        jones = self.records.read(slots, "G").astype(np.complex64)
        flagged = ~np.isfinite(jones).all(axis=(4, 5)) | ~jones.any(axis=(4, 5))
        if self.masks:
            flagged |= self.masks.read(slots).any(axis=(4, 5))
        jones[flagged] = np.nan
        elements = np.moveaxis(jones.reshape(*jones.shape[:4], 4), 4, 2)
        return elements if self.has_cross_terms else elements[:, :, ::3]

    def table(self, kind: str) -> GainTable:
        """Return the table of `phase`, `amplitude` or, in a smoothed file, `tec`."""
        channels, stations, facets = self.records.dtype["G"].shape[:3]
        names, edges_hz = (npz.small_array(self.path, key) for key in _CARRIED[:2])
        if np.shape(names) != (stations,) or np.shape(edges_hz) != (channels, 2):
            raise InputError(
                f"{self.path}: StationNames or FreqDomains is missing, is a pickle, or does not "
                "fit the gains; write the file again with killMS"
            )
        times = self.times_mjd_s
        band_hz = edges_hz.astype(float).mean(axis=1)
        check_times(str(self.path), times)
        if np.any(np.diff(times) <= 0):
            raise InputError(f"{self.path}: its slots are not in order of time; merge again")
        return GainTable(
            path=self.path,
            key="SolsTEC" if kind == "tec" else "Sols",
            kind=kind,
            axes=("time", "freq", "ant", "dir", "pol"),
            times_mjd_s=times,
            frequencies_hz=band_hz,
            station_names=tuple(map(text_of, names.tolist())),
            direction_names=self.directions.names,
            polarisations=FULL_JONES if self.has_cross_terms else DIAGONAL,
            values_per_slot=4 * channels * stations * facets,
            file=self,
        )


def _lists(catalogue: Any, count: int) -> bool:
    fields = set(catalogue.dtype.names or ()) if np.shape(catalogue) == (count,) else set()
    return {"ra", "dec"} <= fields and bool(np.isfinite(catalogue["ra"] + catalogue["dec"]).all())


@dataclass(frozen=True)
class GainTable(SolTab):
    file: Any = None  # the `KillMSFile`

    def read_all_polarisations(self, slots: Indices, dataset: str = "val") -> Floats:
        """Return (time, freq, pol, station, direction) values, with NaN for flags."""
        gains = self.file.read_gains(slots)
        if self.kind == "tec":  # its sign is the opposite of an h5parm's
            tec = -self.file.smoothed_tec.read(slots).swapaxes(1, 2)
            return np.where(np.isnan(gains).all(axis=(1, 2)), np.nan, tec)[:, None, None]
        return np.angle(gains) if self.kind == "phase" else np.abs(gains)


def is_converted_tec(table: SolTab, solset: h5py.Group) -> bool:
    """Return whether losoto's killMS2H5parm.py wrote this TEC, which keeps killMS's sign.

    No other writer puts a phase table called `offset` beside it, or has this order of axes together
    with directions that are numbered and stations that have no positions.
    """
    if table.kind != "tec" or "freq" in table.axes:
        return False
    if isinstance(solset.get("offset"), h5py.Group):
        return True
    numbered = all(name.strip("[]").startswith("Dir") for name in table.direction_names)
    antennas = solset.get("antenna")
    unplaced = isinstance(antennas, h5py.Dataset) and "position" in (antennas.dtype.names or ())
    unplaced = unplaced and not np.any(antennas["position"])
    return table.axes == ("ant", "dir", "time") and numbered and unplaced


def _record_type(like: KillMSFile, facets: int) -> np.dtype:
    channels, stations = like.records.dtype["G"].shape[:2]
    gains = ("G", "c8", (channels, stations, facets, 2, 2))
    return np.dtype([("t0", "f8"), ("t1", "f8"), gains, ("Stats", "f4", (channels, stations, 4))])


def gains_size_bytes(like: KillMSFile, slots: int, facets: int) -> int:
    """Return the size of a file like this one, with so many slots and facets."""
    return _record_type(like, facets).itemsize * slots


@contextmanager
def gains_writer(
    path: Path, like: KillMSFile, slots: int, facets: Directions, nearest: Indices
) -> Iterator[Callable[[Indices, Complexes], None]]:
    """Yield write(rows, gains), which takes so many of the old file's slots, in order.

    `nearest` is each facet's direction in the old file. DDFacet has no flags for single gains, so
    a flag becomes the identity.
    """
    kind = _record_type(like, len(facets))
    require_space(path, kind.itemsize * slots)
    with replacing(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        write_small_arrays(archive, like, facets, nearest, _CARRIED)
        with npz.array_writer(archive, "Sols", kind, (slots,)) as stream:

            def write(rows: Indices, gains: Complexes) -> None:
                records = np.zeros(len(rows), kind)
                records["t0"], records["t1"] = like.spans_s[rows].T
                if ("Stats", "<f4", kind["Stats"].shape) in like.records.dtype.descr:
                    records["Stats"] = like.records.read(rows, "Stats")
                jones = records["G"]
                elements = np.moveaxis(gains, 2, 4)
                if elements.shape[4] == len(FULL_JONES):
                    jones[...] = elements.reshape(jones.shape)
                else:
                    jones[..., [0, 1], [0, 1]] = elements
                jones[np.isnan(jones).any(axis=(4, 5))] = np.eye(2)
                stream.write(records.tobytes())

            yield write


def write_small_arrays(
    archive: zipfile.ZipFile,
    like: KillMSFile,
    facets: Directions,
    nearest: Indices,
    keys: Sequence[str],
) -> None:
    """Write the catalogues of new facets, and those of the old file's keys that are no pickles."""
    arrays = {key: npz.small_array(like.path, key) for key in keys}
    arrays = _NEEDED | {key: values for key, values in arrays.items() if values is not None}
    arrays |= dict.fromkeys(("ClusterCat", "SkyModel"), _catalogue(like, facets, nearest))
    for key, values in arrays.items():
        npz.write_array(archive, key, values)


def _catalogue(like: KillMSFile, facets: Directions, nearest: Indices) -> np.ndarray:
    """Start each facet from its nearest direction's row, and share out that one's flux."""
    old, places = like.catalogue, facets.radec_rad
    kind = [("Name", "S200"), *((name, "f8") for name in ("ra", "dec", "l", "m", "SumI"))]
    rows = np.zeros(len(facets), [*kind, ("Cluster", "i8")])
    rows["Name"] = facets.bare_names
    rows["Cluster"] = np.arange(len(facets))
    rows["ra"], rows["dec"] = places.T
    rows["l"], rows["m"] = sky.to_lm(places, _phase_centre(like)).T
    rows["SumI"] = (
        old["SumI"][nearest] / np.bincount(nearest)[nearest] if "SumI" in old.dtype.names else 1
    )
    return rows


def _phase_centre(like: KillMSFile) -> Floats:
    """Return the phase centre, which the file only implies by its directions' l, m and n."""
    old, places = like.catalogue, like.directions.radec_rad
    if not {"l", "m"} <= set(old.dtype.names) or not np.any(old["l"]):
        return sky.field_centre(places)
    centre = sky.field_centre(places)
    wanted = np.column_stack([old["l"], old["m"]])
    for _ in range(30):
        centre = sky.from_lm(np.mean(sky.to_lm(places, centre) - wanted, axis=0), centre)
    return centre
