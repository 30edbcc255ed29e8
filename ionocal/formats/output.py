"""Output that appears whole or not at all."""

import errno
import os
import resource
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from ionocal import interruption
from ionocal.errors import InputError, IonocalError


class WriteError(IonocalError):
    """The file system refused our output."""


def check_outputs(
    paths: Iterable[Path | None], overwrite: bool, inputs: Iterable[Path | str | None] = ()
) -> None:
    """Refuse now what would fail, or do harm, after the work."""
    wanted = [path for path in paths if path is not None]
    sources = [source for source in inputs if source is not None and os.path.exists(source)]
    for path in wanted:
        try:
            os.stat(path)
        except OSError as error:
            if error.errno in (errno.ELOOP, errno.ENAMETOOLONG):
                raise InputError(
                    f"{path}: {os.strerror(error.errno).lower()}; write somewhere else"
                ) from error
    for path in wanted:
        if sum(other.resolve() == path.resolve() for other in wanted) > 1:
            raise InputError(f"{path}: named for two outputs; give each its own name")
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: is not an ordinary file; name a file to write")
        if path.exists() and any(path.samefile(source) for source in sources):
            raise InputError(f"{path}: is also an input, which is never changed; use another name")
        if path.exists() and not overwrite:
            raise InputError(f"{path}: exists already; pass --overwrite to replace it")
        folder = path.resolve().parent
        if not folder.is_dir():
            raise InputError(f"{path}: its directory does not exist; create it first")
        if not os.access(folder, os.W_OK):
            raise InputError(f"{path}: its directory is not writable; write somewhere else")


def require_space(path: Path, size_bytes: int) -> None:
    limit = resource.getrlimit(resource.RLIMIT_FSIZE)[0]
    if limit != resource.RLIM_INFINITY and size_bytes > limit:
        raise WriteError(
            f"{path}: cannot be written: it needs {size_bytes / 1e6:.1f} MB, past the file-size "
            f"limit of {limit / 1e6:.1f} MB; raise `ulimit -f`"
        )
    free = shutil.disk_usage(path.resolve().parent).free
    if size_bytes > free:
        raise WriteError(
            f"{path}: needs {size_bytes / 1e6:.1f} MB, but the disk has {free / 1e6:.1f} MB free; "
            "make room, or write somewhere else"
        )


@contextmanager
def replacing(path: Path, folder: Path | None = None) -> Iterator[Path]:
    """Yield a temporary name, beside `path` or in `folder`, that becomes `path` on success."""
    path = path.resolve()
    temporary = (folder or path.parent) / f".ionocal-{uuid.uuid4().hex[:12]}.partial"
    try:
        yield temporary
        with temporary.open("rb") as written:
            os.fsync(written.fileno())
        interruption.stop_if_requested()
        if interruption.replaced is not None:
            interruption.replaced.append(path)
        temporary.replace(path)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else str(error)
        raise WriteError(
            f"{path}: cannot be written ({cause}); check the disk, the quota and `ulimit -f`"
        ) from error
    finally:
        temporary.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8")
