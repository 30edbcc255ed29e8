"""The tables beside a solution that are part of it: phases, clocks and delays."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import h5py
import numpy as np

from ionocal.errors import InputError
from ionocal.formats import h5parm
from ionocal.formats.soltab import MTECU_PER_TECU, SolTab
from ionocal.measurements import robust
from ionocal.physics.units import RAD_HZ_PER_MTECU, rad_per_mtecu, wrap
from ionocal.solutions import LOWEST_FREQUENCY_HZ, Floats, Solutions
from ionocal.timeline import cadence_s, evenly, nearest

log = logging.getLogger(__name__)
_DELAYS = ("clock", "delay")
_NOT_SOLUTIONS = ("error", "amplitude")  # `refine` carries amplitudes; they hold no phase
_CLEARLY_COMMON = 4.0  # standard errors


@dataclass(frozen=True)
class Companion:
    table: SolTab
    by_facet: bool  # false if it has one direction, which stands for all
    differs_by_facet: bool

    @property
    def is_spectrum(self) -> bool:
        return self.table.kind == "phase" and self.table.values_per_cell > 1

    def read(self, main: SolTab, times_mjd_s: Floats) -> Floats:
        """Read (time, freq, pol, station, facet) values on the main table's axes.

        Absent stations get 0.
        """
        table = self.table
        values = table.read(nearest(table.times_mjd_s, times_mjd_s))
        if self.by_facet:
            values = values[
                ..., [table.direction_names.index(name) for name in main.direction_names]
            ]
        values = np.concatenate([values, np.zeros_like(values[..., :1, :])], axis=3)
        rows = {name: row for row, name in enumerate(table.station_names)}
        return values[..., [rows.get(name, -1) for name in main.station_names], :]


def find_companions(
    main: SolTab, file: h5py.File, taken: Sequence[str]
) -> tuple[tuple[Companion, ...], tuple[str, ...]]:
    """Return the tables that are part of the main solution, and the keys of redundant ones.

    A warning names each table that is used, and each that cannot be.
    """
    solset = main.key.split("/")[0]
    found: list[Companion] = []
    redundant = []
    for key, group in h5parm.soltabs(file).items():
        kind = h5parm.soltab_kind(group)
        if key.split("/")[0] != solset or key in (main.key, *taken) or kind in _NOT_SOLUTIONS:
            continue
        try:
            companion = _as_companion(main, SolTab.describe(main.path, file, key), found)
        except InputError as error:
            cause = str(error).removeprefix(f"{main.path}: ").removeprefix(f"{key}: ")
            log.warning(
                "%s is not modelled, so apply it too if it is part of the solution: %s", key, cause
            )
            continue
        if companion:
            log.warning(
                "%s is taken as part of the solution in %s, and is carried with it", key, main.key
            )
            found.append(companion)
        else:
            redundant.append(key)
    return tuple(found), tuple(redundant)


def _as_companion(main: SolTab, table: SolTab, others: Sequence[Companion]) -> Companion | None:
    by_facet = len(table.direction_names) > 1 or table.matches(main)
    companion = Companion(table, by_facet, _differs_by_facet(table))
    if table.kind not in ("phase", *_DELAYS) or table.kind == main.kind:
        raise InputError(f"it holds {table.kind}, which is not added to {main.kind}")
    if _repeats(main, table):
        log.info("%s merely repeats %s, and is left alone", table.key, main.key)
        return None
    if _number(table) not in ("", _number(main)) or any(
        (each.table.kind, each.is_spectrum) == (table.kind, companion.is_spectrum)
        for each in others
    ):
        raise InputError("its name marks it as part of another solve")
    slack_s = max(cadence_s(table.times_mjd_s), cadence_s(main.times_mjd_s), 1.0)
    closest = table.times_mjd_s[nearest(table.times_mjd_s, main.times_mjd_s)]
    problems = {
        "it does not cover the solution's times": len(table.times_mjd_s) > 1
        and np.abs(closest - main.times_mjd_s).max() > slack_s,
        "it has other directions": companion.by_facet
        and not set(main.direction_names) <= set(table.direction_names),
        "it has other stations": not set(main.station_names) & set(table.station_names),
        "its delays differ between polarisations": table.kind in _DELAYS
        and np.any(np.abs(np.diff(_probe(table), axis=2)) > 1e-12),
        "the solution has no frequency to combine it at": companion.differs_by_facet
        and not np.any(main.frequencies_hz > LOWEST_FREQUENCY_HZ),
    }
    if problem := next((text for text, holds in problems.items() if holds), None):
        raise InputError(problem)
    if missing := set(main.station_names) - set(table.station_names):
        log.warning(
            "%s counts as zero for the stations that it lacks: %s",
            table.key,
            ", ".join(sorted(missing)),
        )
    return companion


def _number(table: SolTab) -> str:
    return table.key[len(table.key.rstrip("0123456789")) :]


def _probe(table: SolTab) -> Floats:
    return table.read(evenly(len(table.times_mjd_s), 8))


def _differs_by_facet(table: SolTab) -> bool:
    values = _probe(table)
    change = values - robust.median(values, axis=4)
    return bool(np.any(np.abs(change) > 1e-6 * np.abs(values)))


def _repeats(main: SolTab, table: SolTab) -> bool:
    """Return whether a table is all zero, or the TEC in other units as DP3's gaincal has it."""
    values = _probe(table)
    if table.matches(main) and values.shape[1:3] == (1, 1) and table.kind == "phase":
        copy = _probe(main)[:, :1, :1] * RAD_HZ_PER_MTECU * MTECU_PER_TECU
        if not np.any(np.abs(values - copy) > 1e-6 * np.abs(copy)):
            return True
    return len(table.times_mjd_s) <= 8 and not np.any(np.abs(values) > 0)


def with_companions(
    solutions: Solutions, main: SolTab, companions: Sequence[Companion]
) -> Solutions:
    """TEC solutions together with their phases and delays.

    In a joint solve the terms trade off, and only the phase of their sum and its slope at the
    band's centre are well measured. So what differs between facets becomes the TEC with that
    phase, in the wrap that the slope points to. What clearly is common stays the instrument's.
    """
    zero = np.zeros_like(solutions.tec_mtecu)
    terms = {"phase_rad": zero, "clock_s": zero}
    for each in companions:
        values = each.read(main, solutions.times_mjd_s)
        if each.is_spectrum and each.differs_by_facet:
            # XX and YY of one channel: their mean trades against TEC, and the rest is a spectrum.
            mean_rad = np.angle(np.nansum(np.exp(1j * values), axis=(1, 2), keepdims=True))
            terms["phase_rad"] = terms["phase_rad"] + mean_rad[:, 0, 0]
            values = np.angle(np.nansum(np.exp(1j * (values - mean_rad)), axis=4, keepdims=True))
        if each.is_spectrum:
            spectrum_rad = robust.median(values, axis=4)[..., 0]
            solutions = replace(solutions, spectrum_rad=spectrum_rad, band=each.table.band)
            continue
        name = "phase_rad" if each.table.kind == "phase" else "clock_s"
        terms[name] = terms[name] + robust.median(values, (1, 2))[:, 0, 0]
    per_mtecu = rad_per_mtecu(solutions.frequency_hz)
    clock_s = _common(terms["clock_s"])
    delay_rad = 2 * np.pi * solutions.frequency_hz * (terms["clock_s"] - clock_s[..., None])
    # A delay's slope is that of the TEC with the opposite phase.
    left_rad = terms["phase_rad"] + 2 * delay_rad
    phase_rad = _common_angle(left_rad) if terms["phase_rad"] is not zero else zero[..., 0]
    change_mtecu = (wrap(left_rad - phase_rad[..., None]) - delay_rad) / per_mtecu
    common = {"phase_rad": phase_rad, "clock_s": clock_s}
    carried: dict[str, Any] = {name: common[name] for name in terms if terms[name] is not zero}
    return replace(solutions, tec_mtecu=solutions.tec_mtecu + change_mtecu, **carried)


def _common(values: Floats) -> Floats:
    """Return the (time, station) part that the facets clearly share, and else zero."""
    middle = robust.median(values, axis=2)
    spread = robust.scatter(values - middle, axis=2)
    count = np.isfinite(values).sum(axis=2, keepdims=True)
    clear = np.abs(middle) * np.sqrt(np.maximum(count - 1, 0)) >= _CLEARLY_COMMON * spread
    return np.where(clear, middle, 0)[..., 0]


def _common_angle(phase_rad: Floats) -> Floats:
    """Return the angle that the facets share, relative to the most complete station.

    Each facet's own offset is arbitrary.
    """
    complete = np.argmax(np.isfinite(phase_rad).sum(axis=2), axis=1)
    relative = phase_rad - np.nan_to_num(phase_rad[np.arange(len(phase_rad)), complete])[:, None]
    middle = np.angle(np.nansum(np.exp(1j * relative), axis=2, keepdims=True))
    return _common(middle + wrap(relative - middle))
