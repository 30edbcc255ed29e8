"""Times as users give and read them, and the division of a night into segments."""

import re
from datetime import datetime, timedelta, timezone
from pathlib import Path

import numpy as np

from ionocal.errors import InputError
from ionocal.formats import h5parm
from ionocal.formats.soltab import AXIS_LIMITS, SolTab
from ionocal.formats.text import parse_number, read_text
from ionocal.predicting.windows import LONGEST_GAP_S, cadence_s
from ionocal.solutions import EARLIEST_MJD_S, LATEST_MJD_S, Floats, Indices

_MJD_EPOCH = datetime(1858, 11, 17, tzinfo=timezone.utc)


def iso(time_mjd_s: float) -> str:
    return (_MJD_EPOCH + timedelta(seconds=round(time_mjd_s))).strftime("%Y-%m-%dT%H:%M:%S")


def parse_time(text: str) -> float:
    """MJD seconds, from those or from an ISO date and time, which is UTC unless it says not."""
    try:
        time_mjd_s = parse_number(text)
    except ValueError:
        moment = datetime.fromisoformat(text.strip().replace("Z", "+00:00"))
        moment = moment if moment.tzinfo else moment.replace(tzinfo=timezone.utc)
        time_mjd_s = (moment - _MJD_EPOCH).total_seconds()
    if not EARLIEST_MJD_S < time_mjd_s < LATEST_MJD_S:
        raise ValueError(f"{text!r} is not in MJD seconds, from 1960 to 2100")
    return time_mjd_s


def select_slots(path: Path, times_mjd_s: Floats, time_range: str | None) -> Indices:
    """`FIRST:STOP` in slot numbers, or `START,END` in times. Either end may be left open."""
    slots = np.arange(len(times_mjd_s))
    if time_range is None:
        return slots
    if numbers := re.fullmatch(r"\s*(\d{0,9})\s*[:,]\s*(\d{0,9})\s*", time_range):
        slots = slots[int(numbers[1] or 0) : int(numbers[2] or len(slots))]
    else:
        try:
            start, end = re.split(
                r",|/|\.\." if re.search("[-,/]", time_range) else ":", time_range
            )
            earliest = parse_time(start) if start.strip() else -np.inf
            latest = parse_time(end) if end.strip() else np.inf
        except ValueError as error:
            raise InputError(
                f"--time-range {time_range!r}: give slot numbers as FIRST:STOP, or START,END as "
                "ISO times or MJD seconds"
            ) from error
        slots = slots[(times_mjd_s >= earliest - 0.5) & (times_mjd_s <= latest + 0.5)]
    if not len(slots):
        raise InputError(
            f"{path}: --time-range selects none of its {len(times_mjd_s)} slots, from "
            f"{iso(times_mjd_s[0])} to {iso(times_mjd_s[-1])}; widen it"
        )
    return slots


def wanted_times(request: str, input_mjd_s: Floats) -> Floats:
    """From a step in seconds, an h5parm, or a text file with one time on each line."""
    path = Path(request)
    if h5parm.is_hdf5(path):
        with h5parm.opened(path) as file:
            key = h5parm.find_soltab(path, file, None, ("tec", "phase", "amplitude"))
            return np.unique(SolTab.describe(path, file, key).times_mjd_s)
    try:
        if path.is_file():
            lines = (line.partition("#")[0].strip(' \t"') for line in read_text(path).split("\n"))
            times = np.unique(
                [parse_time(line) for line in lines if line.lower() not in ("", "time")]
            )
        else:
            step_s = parse_number(request)
            if not step_s > np.ptp(input_mjd_s) / AXIS_LIMITS["time"]:
                raise ValueError("the step is too small")
            times = input_mjd_s[0] + step_s * np.arange(
                int(np.ptp(input_mjd_s) / step_s + 1e-6) + 1
            )
        if not len(times):
            raise ValueError("it lists no times")
    except ValueError as error:
        raise InputError(
            f"--times {request}: {error}; give a step in seconds, an h5parm, or a file with an ISO "
            "time or MJD seconds on each line"
        ) from error
    return times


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
