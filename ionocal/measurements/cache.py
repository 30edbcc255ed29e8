"""Arrays that are costly to make, kept in a temporary file so that memory stays flat."""

import errno
import io
import os
import tempfile
import threading
import weakref
from collections.abc import Callable
from typing import IO, Any

import numpy as np

from ionocal.errors import IonocalError


class DiskCache:
    def __init__(self) -> None:
        self._file: IO[bytes] | None = None
        self._places: dict[int, tuple[int, int]] = {}
        self._lock = threading.Lock()

    def get(self, key: int, make: Callable[[int], dict[str, Any]]) -> dict[str, Any]:
        """Return the arrays under this key, which are made the first time."""
        if key in self._places:
            return self.load(key)
        self.put(key, arrays := make(key))
        return arrays

    def load(self, key: int) -> dict[str, Any]:
        assert self._file
        with np.load(io.BytesIO(os.pread(self._file.fileno(), *self._places[key]))) as arrays:
            return dict(arrays)

    def put(self, key: int, arrays: dict[str, Any]) -> None:
        packed = io.BytesIO()
        np.savez(packed, **arrays)
        try:
            with self._lock:
                if self._file is None:
                    self._file = tempfile.TemporaryFile(prefix="ionocal-", buffering=0)  # noqa: SIM115
                    weakref.finalize(self, self._file.close)
                start = self._file.tell()
                if self._file.write(packed.getvalue()) < packed.tell():
                    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
                self._places[key] = packed.tell(), start
        except OSError as error:
            raise IonocalError(
                f"{tempfile.gettempdir()}: cannot be written ({error.strerror}); make room, "
                "or set TMPDIR"
            ) from error
