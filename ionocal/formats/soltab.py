"""One solution table, read a few slots at a time in a fixed axis order."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from ionocal.errors import InputError
from ionocal.formats import h5parm
from ionocal.solutions import EARLIEST_MJD_S, LATEST_MJD_S, Floats, Indices

AXIS_LIMITS = {"time": 2_000_000, "freq": 65_536, "pol": 4, "ant": 4096, "dir": 200_000}
MOST_VALUES, MOST_VALUES_PER_SLOT = 10**10, 10**8
MTECU_PER_TECU = 1e3


@dataclass(frozen=True)
class SolTab:
    path: Path
    key: str
    kind: str
    axes: tuple[str, ...]
    times_mjd_s: Floats  # ascending
    time_order: Indices  # where each of those times is in the file
    frequencies_hz: Floats  # empty if not given
    station_names: tuple[str, ...]
    direction_names: tuple[str, ...]
    polarisations: tuple[str, ...]
    values_per_slot: int
    history: str

    @classmethod
    def describe(cls, path: Path, file: h5py.File, key: str) -> SolTab:
        group, where = file[key], f"{path}: {key}"
        axes = _checked_axes(where, group)

        def axis(name: str) -> Floats:
            present = name in axes and name in group
            return (
                h5parm.small_array(path, group[name], AXIS_LIMITS[name]) if present else np.empty(0)
            )

        def names(name: str) -> tuple[str, ...]:
            found = tuple(h5parm.text_of(entry) for entry in axis(name))
            repeated = [entry for entry, count in Counter(found).items() if count > 1]
            if repeated and name != "pol":
                raise InputError(
                    f"{where}: {repeated[0]!r} is on the {name} axis twice; rename one"
                )
            return found

        times = axis("time").astype(float)
        if not np.all((times > EARLIEST_MJD_S) & (times < LATEST_MJD_S)):
            raise InputError(
                f"{where}: its times ({times.min():.6g} to {times.max():.6g}) are not MJD seconds, "
                "which are near 5e9; convert them"
            )
        if group["time"].dtype.kind == "f" and group["time"].dtype.itemsize < 8:
            raise InputError(f"{where}: its times are rounded to minutes; store them as float64")
        order = np.argsort(times, kind="stable")
        return cls(
            path,
            key,
            h5parm.soltab_kind(group),
            axes,
            times[order],
            order,
            axis("freq").astype(float),
            names("ant"),
            names("dir"),
            names("pol"),
            group["val"].size // len(times),
            h5parm.text_of(group["val"].attrs.get("HISTORY000")),
        )

    def read(self, slots: Indices, dataset: str = "val") -> Floats:
        """(time, freq, pol, station, direction), with NaN for flags. Cross-hands are left out."""
        rows, inverse = np.unique(self.time_order[slots], return_inverse=True)
        contiguous = rows[-1] - rows[0] == len(rows) - 1
        picked = slice(rows[0], rows[-1] + 1) if contiguous else rows
        index = tuple(picked if axis == "time" else slice(None) for axis in self.axes)
        with h5parm.opened(self.path) as file, np.errstate(invalid="ignore"):
            group = file[self.key]
            values = group[dataset][index].astype(float)
            if "weight" in group:
                values[~(np.abs(group["weight"][index]) > 0)] = np.nan
            values[~(np.abs(values) < 1e9)] = np.nan
        axes = [*self.axes, *(axis for axis in AXIS_LIMITS if axis not in self.axes)]
        values = values.reshape(values.shape + (1,) * (len(axes) - values.ndim))
        values = values.transpose([axes.index(axis) for axis in AXIS_LIMITS])[inverse]
        return values[:, :, [0, 3]] if values.shape[2] == 4 else values

    def matches(self, other: SolTab) -> bool:
        return (
            (self.station_names, self.direction_names)
            == (other.station_names, other.direction_names)
            and self.times_mjd_s.shape == other.times_mjd_s.shape
            and np.allclose(self.times_mjd_s, other.times_mjd_s, rtol=0, atol=1e-2)
        )


def _checked_axes(where: str, group: h5py.Group) -> tuple[str, ...]:
    values = group["val"]
    axes = tuple(a.strip() for a in h5parm.text_of(values.attrs.get("AXES")).lower().split(","))
    again = "write the file again"
    if len(set(axes)) != values.ndim or len(axes) != values.ndim or set(axes) - set(AXIS_LIMITS):
        raise InputError(f"{where}: AXES {','.join(axes)!r} does not describe its values; {again}")
    for axis in ("time", "ant"):
        if axis not in axes:
            raise InputError(f"{where}: has no {axis} axis; give solutions by time and station")
    for axis, size in zip(axes, values.shape, strict=True):
        if size > AXIS_LIMITS[axis]:
            raise InputError(
                f"{where}: declares {size} entries on the {axis} axis, past the limit of "
                f"{AXIS_LIMITS[axis]}; split the file"
            )
        listed = getattr(group.get(axis), "size", size if axis in ("freq", "pol") else 0)
        if size == 0 or listed != size:
            raise InputError(
                f"{where}: has {size} values along {axis}, and lists {listed}; {again}"
            )
    total = math.prod(values.shape)
    if total > MOST_VALUES or total / values.shape[axes.index("time")] > MOST_VALUES_PER_SLOT:
        raise InputError(
            f"{where}: declares {total:.3g} values, past the limit of {MOST_VALUES:.0e} in all or "
            f"{MOST_VALUES_PER_SLOT:.0e} a slot; split the file"
        )
    if values.dtype.kind not in "fiu":
        raise InputError(f"{where}: its values are not real numbers; {again}")
    if "weight" in group and getattr(group["weight"], "shape", None) != values.shape:
        raise InputError(f"{where}: its weights and values differ in shape; {again}")
    if not values.is_virtual and values.id.get_storage_size() < total / 1e4:
        raise InputError(f"{where}: declares {total:.3g} values, but does not hold them; {again}")
    return axes
