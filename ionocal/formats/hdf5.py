"""Opening an HDF5 file, and saying truly why that fails."""

import errno
import fcntl
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py
import hdf5plugin  # noqa: F401  (importing it adds the filters that PyTables compresses with)

from ionocal.errors import InputError

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_DEEPEST_POINTER = 8


def is_hdf5(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(8) == _SIGNATURE or h5py.is_hdf5(path)
    except OSError:
        return False


@contextmanager
def opened(path: Path) -> Iterator[h5py.File]:
    """Any failure of HDF5 inside the block is reported as a fault of this file."""
    if not os.path.isfile(path):
        cause = "is a directory" if os.path.isdir(path) else "no such file"
        raise InputError(f"{path}: {cause}; give the path of an h5parm")
    try:
        with h5py.File(path, "r") as file:
            yield file
    except (OSError, KeyError, RuntimeError, ValueError, TypeError) as error:
        raise InputError(f"{path}: {_explain(path, error)}") from error


def _explain(path: Path, error: Exception) -> str:
    text = " ".join(str(error).split())
    if getattr(error, "errno", None) == errno.EACCES:
        return "permission denied; make it readable"
    if re.search(r"\block\b|already open", text) or _is_held(path):
        return (
            "cannot be locked, as a program still holds it for writing; wait for that, or set "
            "HDF5_USE_FILE_LOCKING=FALSE if this file system has no locks"
        )
    if "truncated" in text:
        return "the file is truncated, or is still being written; copy it or write it again"
    if "signature not found" in text:
        return "not an HDF5 file; give an h5parm as DP3 or losoto writes it, or a killMS .npz"
    return f"the file is damaged ({text[:200]}); copy it or write it again"


def _is_held(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno == errno.EAGAIN
    return False


def require_links(path: Path, group: h5py.Group) -> None:
    """HDF5 passes over a link that leads nowhere, as if it had never been there."""
    for name in group:
        link = group.get(name, getlink=True)
        if not isinstance(link, h5py.HardLink) and group.get(name) is None:
            target = f"{link.filename}:{link.path}" if hasattr(link, "filename") else link.path
            raise _missing(path, f"{group.name.rstrip('/')}/{name}", target)


def require_readable(path: Path, dataset: h5py.Dataset, depth: int = 0) -> None:
    """HDF5 reads what a missing source should have given as zeros, and says nothing."""
    settings = dataset.id.get_create_plist()
    for code, _, _, name in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            raise InputError(
                f"{path}: {dataset.name} needs the HDF5 filter {name.decode() or code}, which is "
                "not installed; repack the file with `ptrepack --complib zlib`"
            )
    for name, offset, size in dataset.external or ():
        raw = _locate(dataset, name, "HDF5_EXTFILE_PREFIX", beside=False)
        if raw is None or raw.stat().st_size < offset + (size if size <= dataset.nbytes else 0):
            raise _missing(path, dataset.name, name)
    for source in dataset.virtual_sources() if dataset.is_virtual else ():
        this_file = Path(dataset.file.filename)
        where = (
            this_file
            if source.file_name == "."
            else _locate(dataset, source.file_name, "HDF5_VDS_PREFIX")
        )
        if where is None or depth > _DEEPEST_POINTER:
            raise _missing(path, dataset.name, source.file_name)
        with opened(where) as file:
            if not isinstance(inner := file.get(source.dset_name), h5py.Dataset):
                raise _missing(path, dataset.name, f"{source.file_name}:{source.dset_name}")
            require_readable(path, inner, depth + 1)


def _locate(dataset: h5py.Dataset, name: str, variable: str, beside: bool = True) -> Path | None:
    """Look for a linked file in the places where HDF5 looks."""
    home = Path(dataset.file.filename).parent
    prefixes = os.environ.get(variable, "").replace("${ORIGIN}", str(home)).split(os.pathsep)
    folders = [*map(Path, prefixes), *[home] * beside, Path()]
    relative = Path(name).name if beside and os.path.isabs(name) else name
    tried = [Path(name)] * os.path.isabs(name) + [folder / relative for folder in folders]
    return next(filter(os.path.isfile, tried), None)


def _missing(path: Path, name: str, target: str) -> InputError:
    return InputError(
        f"{path}: {name} only points to {target}, which is missing or incomplete; put that back"
    )
