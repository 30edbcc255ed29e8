"""Times as users give and read them."""

import re
from contextlib import suppress
from datetime import datetime, timezone
from pathlib import Path

import numpy as np

from ionocal.errors import InputError
from ionocal.formats import h5parm, hdf5
from ionocal.formats.soltab import AXIS_LIMITS, SolTab
from ionocal.formats.text import parse_number, read_text
from ionocal.solutions import EARLIEST_MJD_S, LATEST_MJD_S, Floats, Indices
from ionocal.timeline import MJD_EPOCH, iso

_REST_OF_TIME = re.compile(r" +([AaPp][Mm]|[A-Z]{1,3}[SDE]T|[+-]\d\d:?\d\d)\b")  # a zone, or PM


def parse_time(text: str) -> float:
    """MJD seconds, from those or from an ISO date and time, which is UTC unless it says not."""
    try:
        time_mjd_s = parse_number(text)
    except ValueError:
        moment = datetime.fromisoformat(text.strip().replace("Z", "+00:00"))
        moment = moment if moment.tzinfo else moment.replace(tzinfo=timezone.utc)
        time_mjd_s = (moment - MJD_EPOCH).total_seconds()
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


def _leading_time(line: str) -> float:
    """Return the time in a row's first column. A space or a comma can also lie within one."""
    ends = [len(line), *(each.start() for each in re.finditer(r"[,;\s]", line))]
    for end in sorted(ends, reverse=True):
        text = line[:end].strip(' "')
        # A date alone, before what was meant as its time of day, would be midnight.
        is_date = re.fullmatch(r"[\d-]{10}", text) and "-" in text
        if end == len(line) or not (is_date or _REST_OF_TIME.match(line, end)):
            with suppress(ValueError):
                return parse_time(text)
    raise ValueError(f"{line[:60]!r} does not start with a time")


def _listed_times(text: str) -> Floats:
    """Return the first column. The first line tells whether commas lie between the columns."""
    lines = [x for line in text.split("\n") if (x := line.partition("#")[0].strip(" \t,;"))]
    rows = [line for line in lines if not re.match(r'"?time', line, re.IGNORECASE)]
    if rows and all(re.fullmatch(r"[\d: T-]+,\d+", line) for line in lines):
        raise ValueError(
            f"the comma in {rows[0]!r} could start decimals or a column, so add a header"
        )
    if rows and re.fullmatch(r"[^;\t]*,[^;\t]*", lines[0]):
        rows = [row if row[0] == '"' else re.sub(r",(?=\d+\b(?!:))", ", ", row) for row in rows]
    return np.unique([_leading_time(row) for row in rows])


def wanted_times(request: str, input_mjd_s: Floats) -> Floats:
    """Return the times from a step in seconds, an h5parm, or a file with one on each line."""
    path = Path(request)
    if hdf5.is_hdf5(path):
        with hdf5.opened(path) as file:
            key = h5parm.find_soltab(path, file, None, ("tec", "phase", "amplitude"))
            return np.unique(SolTab.describe(path, file, key).times_mjd_s)
    try:
        if path.is_file():
            times = _listed_times(read_text(path))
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
