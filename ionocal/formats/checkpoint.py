"""The finished steps of a run, kept beside its output until the output is complete."""

import errno
import fcntl
import json
import os
import shutil
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ionocal.errors import InputError
from ionocal.formats.output import ChangedError, WriteError, replacing, write_text
from ionocal.threads import concurrently

_CHUNK_BYTES = 2**20
_PART_BYTES = 2**28  # the parts of a larger file are read side by side
_PARTS_AT_ONCE = 4


def digest(source: Path | str | None) -> str:
    """Return a digest of a file's content, quickly even for gigabytes.

    Anything but a file stands for itself.
    """
    if source is not None and Path(source, "ANTENNA").is_dir():
        return ",".join(map(digest, sorted(Path(source, "ANTENNA").glob("table.f*"))))
    if source is None or not Path(source).is_file():
        return str(source)

    def of_part(start: int) -> str:
        total = 0
        for offset in range(start, start + _PART_BYTES, _CHUNK_BYTES):
            total = zlib.crc32(os.pread(file.fileno(), _CHUNK_BYTES, offset), total)
        return str(total)

    with open(source, "rb") as file:
        size = os.fstat(file.fileno()).st_size
        parts = concurrently(of_part, range(0, size, _PART_BYTES), _PARTS_AT_ONCE)
    return ":".join([str(size), *parts])


@dataclass(frozen=True)
class Checkpoint:
    folder: Path

    def has(self, name: str) -> bool:
        """Return whether these arrays were saved, and are whole."""
        try:
            with zipfile.ZipFile(self.folder / f"{name}.npz") as archive:
                return archive.testzip() is None
        except (OSError, zipfile.BadZipFile):
            return False

    def load(self, name: str) -> dict[str, Any]:
        with np.load(self.folder / f"{name}.npz") as arrays:
            return dict(arrays)

    def save(self, name: str, arrays: Mapping[str, Any]) -> None:
        with replacing(self.folder / f"{name}.npz") as temporary, temporary.open("wb") as file:
            np.savez(file, **arrays)


@contextmanager
def checkpointing(output: Path, identity: Mapping[str, str], resume: bool) -> Iterator[Checkpoint]:
    """Open a folder for finished work, and remove it when the run ends.

    It outlives an interrupted run if it holds any work and the disk is sound.
    """
    output = output.resolve()
    folder = output.with_name(f".{output.name[:200]}.resume")
    record = folder / "run.json"
    folder.mkdir(exist_ok=True)
    with (folder / "lock").open("w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):  # otherwise there are no locks here
                raise InputError(f"{output}: another run is writing it; wait for that") from error
        resuming = resume and record.exists()
        if resuming:
            _require_same(output, record, identity)
        for leftover in folder.iterdir():
            if leftover.suffix == ".partial" or not (resuming or leftover.name == "lock"):
                leftover.unlink()
        keep = False
        try:
            write_text(record, json.dumps(identity))
            yield Checkpoint(folder)
        except BaseException as error:
            keep = _holds_work(folder) and (resuming or not isinstance(error, WriteError))
            keep &= not isinstance(error, ChangedError)
            raise
        finally:
            if not keep:
                lock.close()
                shutil.rmtree(folder, ignore_errors=True)


def _holds_work(folder: Path) -> bool:
    return any(any(folder.glob(pattern)) for pattern in ("*.npz", "model*.json"))


def _require_same(output: Path, record: Path, identity: Mapping[str, str]) -> None:
    try:
        before = dict(json.loads(record.read_text()))
    except (ValueError, TypeError):
        before = {}
    if changed := [key for key in before | dict(identity) if before.get(key) != identity.get(key)]:
        raise InputError(
            f"{output}: cannot resume, because these changed: {', '.join(changed)}; "
            "restore them, or start again without --resume"
        )
