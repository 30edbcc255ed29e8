"""The pace of a night's slots, and its division into runs."""

from datetime import datetime, timedelta, timezone

import numpy as np

from ionocal.solutions import Floats, Indices

LONGEST_GAP_S = 300.0
DEFAULT_MJD_S = 5.2e9  # for a model that names no time
MJD_EPOCH = datetime(1858, 11, 17, tzinfo=timezone.utc)


def iso(time_mjd_s: float) -> str:
    return (MJD_EPOCH + timedelta(seconds=round(time_mjd_s))).strftime("%Y-%m-%dT%H:%M:%S")


def cadence_s(times_mjd_s: Floats) -> float:
    steps = np.diff(times_mjd_s)
    return float(np.quantile(steps[steps > 0], 0.5, method="lower")) if steps.any() else 0.0


def split(times_mjd_s: Floats, longest_s: float, most_slots: float = np.inf) -> list[Indices]:
    """Runs of slots: a gap ends one, and long ones are cut into equal parts."""
    gap_s = max(LONGEST_GAP_S, 3 * cadence_s(times_mjd_s))
    parts = []
    for run in np.split(
        np.arange(len(times_mjd_s)), np.flatnonzero(np.diff(times_mjd_s) > gap_s) + 1
    ):
        elapsed_s = times_mjd_s[run] - times_mjd_s[run[0]]
        count = max(1, int(np.ceil(elapsed_s[-1] / longest_s - 0.05)))
        cuts = np.searchsorted(elapsed_s, np.linspace(0, elapsed_s[-1], count + 1)[1:-1])
        for part in filter(len, np.split(run, cuts)):
            parts += np.array_split(part, max(1, int(np.ceil(len(part) / most_slots))))
    return parts


def evenly(count: int, most: int) -> Indices:
    """Up to `most` of so many items, each from the middle of an equal share."""
    chosen = min(count, most)
    return ((np.arange(chosen) + 0.5) * count / max(chosen, 1)).astype(np.intp)


def nearest(available: np.ndarray, wanted: np.ndarray) -> Indices:
    """Return, for each wanted value, the index of the closest available one."""
    order = np.argsort(available, kind="stable")
    return order[np.searchsorted((available[order][1:] + available[order][:-1]) / 2, wanted)]
