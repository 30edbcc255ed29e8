"""NumPy archives, read a few records at a time and never with pickles."""

import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from ionocal.errors import InputError
from ionocal.solutions import Indices

_MOST_SMALL_BYTES = 200_000_000
_LOCAL_HEADER_BYTES = 30


def is_archive(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(4) == b"PK\x03\x04"
    except OSError:
        return False


@contextmanager
def opened(path: Path) -> Iterator[zipfile.ZipFile]:
    try:
        with zipfile.ZipFile(path) as archive:
            yield archive
    except (zipfile.BadZipFile, zlib.error, EOFError, ValueError, NotImplementedError) as error:
        raise InputError(
            f"{path}: the archive is truncated or damaged ({error}); copy it or write it again"
        ) from error


def _header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    old = npy.read_magic(stream) == (1, 0)
    return npy.read_array_header_1_0(stream) if old else npy.read_array_header_2_0(stream)


def small_array(path: Path, key: str) -> Any:
    """Read a whole array; None if it is absent, or holds objects that would need a pickle."""
    with opened(path) as archive:
        if f"{key}.npy" not in archive.namelist():
            return None
        with archive.open(f"{key}.npy") as stream:
            shape, _, kind = _header(stream)
            if kind.hasobject:
                return None
            if np.prod(shape, dtype=float) * kind.itemsize > _MOST_SMALL_BYTES:
                raise InputError(f"{path}: {key} is past the limit of {_MOST_SMALL_BYTES} bytes")
            stream.seek(0)
            return npy.read_array(stream, allow_pickle=False)


class LargeArray:
    """Read along its first axis. A compressed one is unpacked once, into a temporary file."""

    def __init__(self, path: Path, key: str) -> None:
        self._path = path
        with (
            opened(path) as archive,
            archive.open(entry := archive.getinfo(f"{key}.npy")) as stream,
        ):
            self.shape, self._fortran, self.dtype = _header(stream)
            size = np.prod(self.shape, dtype=float) * self.dtype.itemsize
            if self.dtype.hasobject or not self.shape or size != entry.file_size - stream.tell():
                raise InputError(f"{path}: {key} is not a plain array of numbers; write it again")
            if entry.compress_type == zipfile.ZIP_STORED:
                with path.open("rb") as file:
                    file.seek(entry.header_offset + _LOCAL_HEADER_BYTES - 4)
                    names = int(np.frombuffer(file.read(4), "<u2").sum())
                self._start = entry.header_offset + _LOCAL_HEADER_BYTES + names + stream.tell()
            else:
                self._unpacked = tempfile.NamedTemporaryFile(prefix="ionocal-")  # noqa: SIM115
                shutil.copyfileobj(stream, self._unpacked)
                self._unpacked.flush()
                self._path, self._start = Path(self._unpacked.name), 0

    def read(self, rows: Indices, field: str | None = None) -> Any:
        order: Any = "F" if self._fortran else "C"
        mapped = np.memmap(self._path, self.dtype, "r", self._start, self.shape, order)
        return np.asarray((mapped[field] if field else mapped)[rows])


@contextmanager
def array_writer(
    archive: zipfile.ZipFile, key: str, kind: np.dtype, shape: tuple[int, ...]
) -> Iterator[IO[bytes]]:
    """Open a stream that takes the array's bytes."""
    with archive.open(f"{key}.npy", "w", force_zip64=True) as stream:
        header = {"descr": npy.dtype_to_descr(kind), "fortran_order": False, "shape": shape}
        npy.write_array_header_1_0(stream, header)
        yield stream


def write_array(archive: zipfile.ZipFile, key: str, values: np.ndarray) -> None:
    with array_writer(archive, key, values.dtype, values.shape) as stream:
        stream.write(values.tobytes())
