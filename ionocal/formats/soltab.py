"""One solution table, read a few slots at a time in a fixed axis order."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import h5py
import numpy as np

from ionocal.errors import InputError
from ionocal.formats import h5parm, hdf5
from ionocal.physics.units import wrap
from ionocal.solutions import EARLIEST_MJD_S, LATEST_MJD_S, Band, Floats, Indices, Mask
from ionocal.timeline import iso

AXIS_LIMITS = {"time": 2_000_000, "freq": 65_536, "pol": 4, "ant": 4096, "dir": 200_000}
MOST_VALUES = 10**10
MOST_VALUES_PER_SLOT = 10**8
MTECU_PER_TECU = 1e3
DIAGONAL = ("XX", "YY")
FULL_JONES = ("XX", "XY", "YX", "YY")


_SAME_TIME_S = 1e-3


@dataclass(frozen=True)
class SolTab:
    """Times ascend, and a time or a station that the file repeats is here once."""

    path: Path
    key: str
    kind: str
    axes: tuple[str, ...]
    times_mjd_s: Floats
    frequencies_hz: Floats  # empty if not given
    station_names: tuple[str, ...]
    direction_names: tuple[str, ...]
    polarisations: tuple[str, ...]
    values_per_slot: int
    history: str = ""
    # Which of the above each of the file's own times and stations is.
    slot_of_row: Indices = field(default_factory=lambda: np.empty(0, np.intp))
    station_of_row: Indices = field(default_factory=lambda: np.empty(0, np.intp))

    @classmethod
    def describe(cls, path: Path, file: h5py.File, key: str) -> SolTab:
        group = file[key]
        where = f"{path}: {key}"
        axes = checked_axes(path, group, needed=("time", "ant"))
        values = group["val"]

        def axis(name: str) -> Floats:
            present = name in axes and name in group
            return (
                h5parm.small_array(path, group[name], AXIS_LIMITS[name]) if present else np.empty(0)
            )

        def names(name: str) -> tuple[str, ...]:
            return tuple(h5parm.text_of(entry) for entry in axis(name).tolist())

        listed, directions = names("ant"), names("dir")
        if repeated := [name for name, count in Counter(directions).items() if count > 1]:
            raise InputError(f"{where}: {repeated[0]!r} is on the dir axis twice; rename one")
        stored = axis("time")
        check_times(where, times := stored.astype(float))
        if stored.dtype.kind == "f" and stored.dtype.itemsize < 8:
            raise InputError(f"{where}: its times are rounded to minutes; store them as float64")
        distinct = np.unique(times)
        distinct = distinct[np.r_[True, np.diff(distinct) > _SAME_TIME_S]]
        stations = {name: index for index, name in enumerate(dict.fromkeys(listed))}
        return cls(
            path=path,
            key=key,
            kind=h5parm.soltab_kind(group),
            axes=axes,
            times_mjd_s=distinct,
            frequencies_hz=axis("freq").astype(float),
            station_names=tuple(stations),
            direction_names=directions,
            polarisations=names("pol") or _usual_polarisations(axes, values.shape),
            values_per_slot=values.size // len(times),
            history=h5parm.text_of(values.attrs.get("HISTORY000")),
            slot_of_row=np.searchsorted(distinct, times, side="right") - 1,
            station_of_row=np.array([stations[name] for name in listed]),
        )

    @property
    def values_per_cell(self) -> int:
        """The number of values for one slot, station and direction."""
        return max(len(self.frequencies_hz), 1) * max(len(self.polarisations), 1)

    @property
    def band(self) -> Band:
        """The channels and polarisations that `read` returns, which leaves out the cross terms."""
        four = len(self.polarisations) == 4
        return Band(self.frequencies_hz, self.polarisations[:: 3 if four else 1])

    def read(self, slots: Indices, dataset: str = "val") -> Floats:
        """Read (time, freq, pol, station, direction) values, without the cross terms.

        NaN is a flag.
        """
        values = self.read_all_polarisations(slots, dataset)
        return values[:, :, ::3] if values.shape[2] == 4 else values

    def read_all_polarisations(self, slots: Indices, dataset: str = "val") -> Floats:
        """Read the cross terms too, in single precision if the file has no more than that."""
        wanted, inverse = np.unique(slots, return_inverse=True)
        rows = np.flatnonzero(np.isin(self.slot_of_row, wanted))
        picked = slice(rows[0], rows[-1] + 1) if np.ptp(rows) == len(rows) - 1 else rows
        index = tuple(picked if axis == "time" else slice(None) for axis in self.axes)
        with hdf5.opened(self.path) as file, np.errstate(invalid="ignore"):
            group = file[self.key]
            values = group[dataset][index]
            values = values.astype(np.result_type(values, np.float32).newbyteorder("="), copy=False)
            usable = np.abs(values) < 1e9
            if "weight" in group:
                usable &= _is_positive(group["weight"][index])
            values[~usable] = np.nan
        axes = [*self.axes, *(axis for axis in AXIS_LIMITS if axis not in self.axes)]
        values = values.reshape(values.shape + (1,) * (len(axes) - values.ndim))
        values = np.ascontiguousarray(values.transpose([axes.index(axis) for axis in AXIS_LIMITS]))
        place = np.searchsorted(wanted, self.slot_of_row[rows])
        values = self._merged(
            values, 0, place, lambda n: f"the time {iso(self.times_mjd_s[wanted[n]])}"
        )
        values = self._merged(
            values, 3, self.station_of_row, lambda n: f"station {self.station_names[n]!r}"
        )
        return values if np.array_equal(wanted, slots) else values[inverse]

    def _merged(
        self, values: Floats, axis: int, place: Indices, name: Callable[[int], str]
    ) -> Floats:
        """Move each entry along an axis to its place, where copies fill each other's flags."""
        if np.array_equal(place, np.arange(len(place))):
            return values
        copies = np.moveaxis(values, axis, 0)
        merged = np.full((place.max() + 1, *copies.shape[1:]), np.nan, values.dtype)
        for target, copy in zip(place, copies, strict=True):
            change = merged[target] - copy
            limit = 1e-5 if self.kind == "phase" else 1e-6 * np.abs(copy) + 1e-15
            if np.any(np.abs(wrap(change) if self.kind == "phase" else change) > limit):
                raise InputError(
                    f"{self.path}: {self.key} holds {name(target)} twice, with values that "
                    "contradict each other; remove or flag one of them"
                )
            merged[target] = np.where(np.isnan(merged[target]), copy, merged[target])
        return np.moveaxis(merged, 0, axis)

    def matches(self, other: SolTab) -> bool:
        return (
            (self.station_names, self.direction_names)
            == (other.station_names, other.direction_names)
            and self.times_mjd_s.shape == other.times_mjd_s.shape
            and np.allclose(self.times_mjd_s, other.times_mjd_s, rtol=0, atol=1e-2)
        )


def _usual_polarisations(axes: tuple[str, ...], shape: tuple[int, ...]) -> tuple[str, ...]:
    """Return names for the polarisations that a table has, but does not list."""
    count = shape[axes.index("pol")] if "pol" in axes else 0
    return FULL_JONES if count == len(FULL_JONES) else DIAGONAL[:count]


def _is_positive(weights: Floats) -> Mask:
    """Return where a size is above zero. Half precision is slow, so its bits are compared."""
    if weights.dtype != np.float16:
        return np.abs(weights) > 0
    bits = weights.view(np.uint16) & 0x7FFF
    return (bits > 0) & (bits <= 0x7C00)


def check_times(where: str, times: Floats) -> None:
    if not np.all((times > EARLIEST_MJD_S) & (times < LATEST_MJD_S)):
        raise InputError(
            f"{where}: its times ({times.min():.6g} to {times.max():.6g}) are not MJD seconds, "
            "which are near 5e9; convert them"
        )


def checked_axes(path: Path, group: h5py.Group, needed: tuple[str, ...]) -> tuple[str, ...]:
    """Return the axes of a table, or refuse one that cannot be read."""
    where = f"{path}: {group.name.lstrip('/')}"
    hdf5.require_links(path, group)
    if not isinstance(values := group["val"], h5py.Dataset):
        raise InputError(f"{where}: its val is not an array; write the file again")
    axes = tuple(a.strip() for a in h5parm.text_of(values.attrs.get("AXES")).lower().split(","))
    again = "write the file again"
    if len(set(axes)) != values.ndim or len(axes) != values.ndim or set(axes) - set(AXIS_LIMITS):
        raise InputError(f"{where}: AXES {','.join(axes)!r} does not describe its values; {again}")
    for axis in needed:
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
    if (
        total > MOST_VALUES
        or total / dict(zip(axes, values.shape, strict=True)).get("time", 1) > MOST_VALUES_PER_SLOT
    ):
        raise InputError(
            f"{where}: declares {total:.3g} values, past the limit of {MOST_VALUES:.0e} in all or "
            f"{MOST_VALUES_PER_SLOT:.0e} a slot; split the file"
        )
    if values.dtype.kind not in "fiu":
        raise InputError(f"{where}: its values are not real numbers; {again}")
    if "weight" in group and getattr(group["weight"], "shape", None) != values.shape:
        raise InputError(f"{where}: its weights and values differ in shape; {again}")
    if not (values.is_virtual or values.external) and values.id.get_storage_size() < total / 1e4:
        raise InputError(f"{where}: declares {total:.3g} values, but does not hold them; {again}")
    for dataset in {"val", "weight"} & set(group):
        hdf5.require_readable(path, group[dataset])
    return axes
