"""Output that appears whole or not at all."""

import errno
import os
import resource
import shutil
import uuid
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from ionocal import interruption
from ionocal.errors import InputError, IonocalError


class WriteError(IonocalError):
    """The file system refused our output."""


class ChangedError(IonocalError):
    """An input changed while it was in use, so the work so far is worthless."""


# For each output that is still to be written: whether it may replace a file, and how its inputs
# were when the work began. Both are checked again just before it is put in place.
_terms: dict[Path, tuple[bool, dict[Path, tuple[int, ...]]]] = {}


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
    uses = Counter(path.resolve() for path in wanted)
    read = set(map(_inode, sources))
    for path in wanted:
        if uses[path.resolve()] > 1:
            raise InputError(f"{path}: named for two outputs; give each its own name")
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: is not an ordinary file; name a file to write")
        if path.exists() and _inode(path) in read:
            raise InputError(f"{path}: is also an input, which is never changed; use another name")
        if path.exists() and not overwrite:
            raise InputError(f"{path}: exists already; pass --overwrite to replace it")
        folder = path.resolve().parent
        if not folder.is_dir():
            raise InputError(f"{path}: its directory does not exist; create it first")
        if not os.access(folder, os.W_OK):
            raise InputError(f"{path}: its directory is not writable; write somewhere else")
    states = {Path(source).absolute(): _state(Path(source)) for source in sources}
    _terms.update(dict.fromkeys(uses, (overwrite, states)))


def _inode(path: Path | str) -> tuple[int, int]:
    found = os.stat(path)
    return found.st_dev, found.st_ino


def _state(path: Path) -> tuple[int, ...]:
    if not path.is_file():
        return ()
    found = path.stat()
    return found.st_ino, found.st_size, found.st_mtime_ns


def _check_again(paths: Iterable[Path]) -> None:
    inputs: dict[Path, tuple[int, ...]] = {}
    for path in paths:
        overwrite, states = _terms.pop(path, (True, {}))
        inputs |= states
        if path.exists() and not overwrite:
            raise InputError(f"{path}: was written by another run meanwhile; use another name")
    for source, state in inputs.items():
        if _state(source) != state:
            raise ChangedError(f"{source}: changed during the run; start again when it is final")


def require_space(path: Path, size_bytes: int, total_bytes: int = 0, why: str = "") -> None:
    """Refuse a file that is too large by itself, or together with others of this total size."""
    limit = resource.getrlimit(resource.RLIMIT_FSIZE)[0]
    if limit != resource.RLIM_INFINITY and size_bytes > limit:
        raise WriteError(
            f"{path}: cannot be written: it needs {size_bytes / 1e6:.1f} MB{why}, past the "
            f"file-size limit of {limit / 1e6:.1f} MB; raise `ulimit -f`"
        )
    free = shutil.disk_usage(path.resolve().parent).free
    if (size_bytes := max(size_bytes, total_bytes)) > free:
        raise WriteError(
            f"{path}: needs {size_bytes / 1e6:.1f} MB{why}, but the disk has {free / 1e6:.1f} MB "
            "free; make room, or write somewhere else"
        )


# Inside `together`: its folder, and each file's temporary and true name.
_staging: ContextVar[tuple[Path | None, list[tuple[Path, Path]]] | None] = ContextVar(
    "staging", default=None
)


@contextmanager
def together(folder: Path | None = None) -> Iterator[None]:
    """Hold back all that is written inside the block, and put it in place at its end or never.

    The files wait in `folder` if that is on their own file system.
    """
    staged: list[tuple[Path, Path]] = []
    token = _staging.set((folder, staged))
    try:
        yield
        _put_in_place(staged)
    finally:
        _staging.reset(token)
        for temporary, _ in staged:
            temporary.unlink(missing_ok=True)


@contextmanager
def replacing(path: Path, folder: Path | None = None) -> Iterator[Path]:
    """Yield a temporary name, beside `path` or in `folder`, that becomes `path` on success."""
    path = path.resolve()
    staging = _staging.get()
    if staging and staging[0] and staging[0].stat().st_dev == path.parent.stat().st_dev:
        folder = staging[0]
    temporary = _temporary_name(folder or path.parent)
    held_back = False
    try:
        with _as_write_error(path):
            yield temporary
            with temporary.open("rb") as written:
                os.fsync(written.fileno())
        if staging:
            staging[1].append((temporary, path))
            held_back = True
        else:
            _put_in_place([(temporary, path)])
    finally:
        if not held_back:
            temporary.unlink(missing_ok=True)


def _temporary_name(folder: Path) -> Path:
    return folder / f".ionocal-{uuid.uuid4().hex[:12]}.partial"


def _put_in_place(staged: list[tuple[Path, Path]]) -> None:
    """Rename each temporary file. If one fails, those before it get their old content back."""
    interruption.stop_if_requested()
    _check_again(path for _, path in staged)
    undo: list[tuple[Path, Path | None]] = []
    with interruption.postponed():
        try:
            for temporary, path in staged:
                with _as_write_error(path):
                    # One file needs no way back, and so is never absent even for a moment.
                    spare = len(staged) > 1 and path.is_file()
                    old = path.rename(_temporary_name(path.parent)) if spare else None
                    if len(staged) > 1:
                        undo.append((path, old))
                    temporary.replace(path)
        except WriteError:
            for path, old in undo:
                if old:
                    old.replace(path)
                elif path.is_file():
                    path.unlink()
            raise
        for _, old in undo:
            if old:
                old.unlink()
        if interruption.replaced is not None:
            interruption.replaced.extend(path for _, path in staged)


@contextmanager
def _as_write_error(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else str(error)
        raise WriteError(
            f"{path}: cannot be written ({cause}); check the disk, the quota and `ulimit -f`"
        ) from error


def write_text(path: Path, text: str) -> None:
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8")
