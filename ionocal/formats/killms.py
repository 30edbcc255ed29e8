"""killMS solutions: an .npz of complex gains, seen as the tables of an h5parm."""

from __future__ import annotations

import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ionocal.errors import InputError
from ionocal.formats import npz
from ionocal.formats.h5parm import text_of
from ionocal.formats.output import replacing, require_space
from ionocal.formats.soltab import SolTab, check_times
from ionocal.physics import sky
from ionocal.solutions import Directions, Floats, Indices

_END_STRETCH_S = 1000.0
_ROWS_PER_READ = 64
_CARRIED = ("StationNames", "FreqDomains", "BeamTimes", "MSName", "MSNameTime0", "ModelName")


@dataclass(frozen=True)
class Gains:
    path: Path
    records: npz.LargeArray
    masks: npz.LargeArray | None
    smoothed_tec: npz.LargeArray | None
    spans_s: Floats  # (slot, 2), as the file has them
    catalogue: Any

    @classmethod
    def open(cls, path: Path) -> Gains:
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
        parts = np.array_split(np.arange(shape[0]), shape[0] // _ROWS_PER_READ + 1)
        spans_s = [
            np.concatenate([records.read(rows, end) for rows in parts]) for end in ("t0", "t1")
        ]
        return cls(path, records, masks, tec, np.transpose(spans_s).astype(float), catalogue)

    @property
    def directions(self) -> Directions:
        """Named as losoto's converter names them, as the catalogue's own names are often empty."""
        radec_rad = np.column_stack([self.catalogue["ra"] % (2 * np.pi), self.catalogue["dec"]])
        return Directions(
            tuple(f"Dir{i:02d}" for i in range(len(radec_rad))), radec_rad.astype(float)
        )

    @property
    def times_mjd_s(self) -> Floats:
        """killMS stretches the first slot backwards and the last one forwards."""
        start, end = self.spans_s.T.copy()
        usual_s = np.median((end - start)[1:-1]) if len(start) > 2 else 0.0
        stretched = end - start > usual_s + _END_STRETCH_S / 2
        start[0] += _END_STRETCH_S * (end[0] - start[0] > _END_STRETCH_S) * stretched[0]
        end[-1] -= _END_STRETCH_S * (end[-1] - start[-1] > _END_STRETCH_S) * stretched[-1]
        return (start + end) / 2

    def table(self, kind: str) -> GainTable:
        """Of `phase`, `amplitude` or, in a smoothed file, `tec`."""
        channels, stations, facets = self.records.dtype["G"].shape[:3]
        names, edges_hz = (npz.small_array(self.path, key) for key in _CARRIED[:2])
        if np.shape(names) != (stations,) or np.shape(edges_hz) != (channels, 2):
            raise InputError(
                f"{self.path}: StationNames or FreqDomains is missing, is a pickle, or does not "
                "fit the gains; write the file again with killMS"
            )
        times, band_hz = self.times_mjd_s, edges_hz.astype(float).mean(axis=1)
        check_times(str(self.path), times)
        if np.any(np.diff(times) <= 0):
            raise InputError(f"{self.path}: its slots are not in order of time; merge again")
        return GainTable(
            self.path,
            "SolsTEC" if kind == "tec" else "Sols",
            kind,
            ("time", "freq", "ant", "dir", "pol"),
            times,
            band_hz,
            tuple(map(text_of, names.tolist())),
            self.directions.names,
            ("XX", "YY"),
            4 * channels * stations * facets,
            gains=self,
        )


def _lists(catalogue: Any, count: int) -> bool:
    fields = set(catalogue.dtype.names or ()) if np.shape(catalogue) == (count,) else set()
    return {"ra", "dec"} <= fields and bool(np.isfinite(catalogue["ra"] + catalogue["dec"]).all())


@dataclass(frozen=True)
class GainTable(SolTab):
    gains: Any = None

    def read_all_hands(self, slots: Indices, dataset: str = "val") -> Floats:
        """The diagonal of each Jones matrix."""
        jones = self.gains.records.read(slots, "G")
        diagonal = np.moveaxis(np.diagonal(jones, axis1=4, axis2=5), 4, 2)
        flagged = ~np.isfinite(diagonal) | (diagonal == 0)
        if self.gains.masks:
            masks = np.diagonal(self.gains.masks.read(slots), axis1=4, axis2=5)
            flagged |= np.moveaxis(masks, 4, 2) != 0
        if self.kind == "tec":  # its sign is the opposite of an h5parm's
            tec = -self.gains.smoothed_tec.read(slots).swapaxes(1, 2)
            return np.where(flagged.all(axis=(1, 2)), np.nan, tec)[:, None, None]
        return np.where(
            flagged, np.nan, np.angle(diagonal) if self.kind == "phase" else np.abs(diagonal)
        )


@contextmanager
def gains_writer(
    path: Path,
    like: Gains,
    slots: Indices,
    facets: Directions,
    nearest: Indices,
    folder: Path | None,
) -> Iterator[Callable[[Indices, Floats, Floats], None]]:
    """Yields write(slots, phases, amplitudes), which takes all the slots in order.

    DDFacet has no flags for single gains, so a flag becomes a gain of 1.
    """
    channels, stations = like.records.dtype["G"].shape[:2]
    kind = np.dtype(
        [
            ("t0", "f8"),
            ("t1", "f8"),
            ("G", "c8", (channels, stations, len(facets), 2, 2)),
            ("Stats", "f4", (channels, stations, 4)),
        ]
    )
    require_space(path, kind.itemsize * len(slots))
    with replacing(path, folder) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        for key in ("ClusterCat", "SkyModel"):
            npz.write_array(archive, key, _catalogue(like, facets, nearest))
        carried = {key: npz.small_array(like.path, key) for key in _CARRIED}
        carried["BeamTimes"] = np.empty(0) if carried["BeamTimes"] is None else carried["BeamTimes"]
        for key, values in carried.items():
            if values is not None:
                npz.write_array(archive, key, values)
        with npz.array_writer(archive, "Sols", kind, (len(slots),)) as stream:

            def write(part: Indices, phases_rad: Floats, amplitudes: Floats) -> None:
                records = np.zeros(len(part), kind)
                records["t0"], records["t1"] = like.spans_s[slots[part]].T
                if ("Stats", "<f4", kind["Stats"].shape) in like.records.dtype.descr:
                    records["Stats"] = like.records.read(slots[part], "Stats")
                gains = np.nan_to_num(
                    amplitudes * (np.cos(phases_rad) + 1j * np.sin(phases_rad)), nan=1
                )
                for hand in range(2):
                    records["G"][..., hand, hand] = gains[:, :, hand]
                stream.write(records.tobytes())

            yield write


def _catalogue(like: Gains, facets: Directions, nearest: Indices) -> np.ndarray:
    """Each facet starts from its nearest direction's row, and shares out that one's flux."""
    old, places = like.catalogue, facets.radec_rad
    kind = [("Name", "S200"), *((name, "f8") for name in ("ra", "dec", "l", "m", "SumI"))]
    rows = np.zeros(len(facets), [*kind, ("Cluster", "i8")])
    rows["Name"], rows["Cluster"] = facets.names, np.arange(len(facets))
    rows["ra"], rows["dec"] = places.T
    rows["l"], rows["m"] = sky.to_lm(places, _phase_centre(like)).T
    rows["SumI"] = (
        old["SumI"][nearest] / np.bincount(nearest)[nearest] if "SumI" in old.dtype.names else 1
    )
    return rows


def _phase_centre(like: Gains) -> Floats:
    """The file does not name it, but its directions' l, m and n are relative to it."""
    old, places = like.catalogue, like.directions.radec_rad
    if not {"l", "m"} <= set(old.dtype.names) or not np.any(old["l"]):
        return sky.field_centre(places)
    centre, wanted = sky.field_centre(places), np.column_stack([old["l"], old["m"]])
    for _ in range(30):
        centre = sky.from_lm(np.mean(sky.to_lm(places, centre) - wanted, axis=0), centre)
    return centre
