"""A job's summary as JSON has it, with the warnings that were logged on the way."""

import logging
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


def jsonable(value: Any) -> Any:
    """Return the value with lists for arrays, strings for paths, and None for NaN."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: jsonable(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [jsonable(entry) for entry in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return os.fspath(value) if isinstance(value, os.PathLike) else value


class _Collector(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.texts: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        if (text := record.getMessage()) not in self.texts:
            self.texts.append(text)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Yield a list that gathers each distinct warning of the package."""
    log = logging.getLogger("ionocal")
    collector = _Collector()
    # Python shows warnings by itself only while there is no handler at all.
    shown = [] if log.hasHandlers() or not logging.lastResort else [logging.lastResort]
    for handler in (collector, *shown):
        log.addHandler(handler)
    try:
        yield collector.texts
    finally:
        for handler in (collector, *shown):
            log.removeHandler(handler)
