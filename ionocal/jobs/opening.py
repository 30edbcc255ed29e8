"""The first step of every job: are these solutions usable, and do they fit into memory?"""

import logging
import os
from pathlib import Path

from ionocal.errors import InputError
from ionocal.gp.pivots import MOST_PIVOTS
from ionocal.measurements.survey import Survey, check_layout, survey, unusable
from ionocal.solutions import SlotSource

log = logging.getLogger(__name__)


def usable_survey(source: SlotSource, where: str | Path = "the solutions") -> Survey:
    """Survey the solutions, log what is odd, and refuse them if they cannot be used."""
    check_layout(source, where)
    require_memory(source, where)
    found = survey(source)
    if problem := unusable(found):
        raise InputError(f"{where}: {problem}")
    for note in found.notes:
        log.warning(note)
    return found


def require_memory(source: SlotSource, where: str | Path) -> None:
    stations = len(source.stations)
    facets = len(source.directions)
    rows = stations * facets
    needed = 0.5e9 + 8 * min(rows, MOST_PIVOTS) * (6 * rows + 4 * min(rows, MOST_PIVOTS))
    if needed > (available := _memory_bytes()):
        raise InputError(
            f"{where}: {stations} stations and {facets} facets can need {needed / 1e9:.1f} GB of "
            f"memory, and {available / 1e9:.1f} GB is allowed here; reduce the stations or facets"
        )


def _memory_bytes() -> float:
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for file in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        if os.access(file, os.R_OK) and (text := Path(file).read_text().strip()).isdigit():
            limits.append(int(text))
    per_cpu = _number("SLURM_MEM_PER_CPU") * max(_number("SLURM_CPUS_ON_NODE"), 1)
    limits += [
        megabytes * 2**20 for megabytes in (_number("SLURM_MEM_PER_NODE"), per_cpu) if megabytes
    ]
    return min(limits)


def _number(variable: str) -> int:
    text = os.environ.get(variable, "")
    return int(text) if text.isdigit() else 0
