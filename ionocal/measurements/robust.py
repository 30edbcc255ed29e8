"""Statistics that ignore flags and resist outliers."""

import numpy as np

from ionocal.solutions import Floats

MAD_TO_SIGMA = 1.4826


def median(values: Floats, axis: int | tuple[int, ...] | None = None) -> Floats:
    """Return the median of the finite values, keeping dimensions; a quiet NaN without any."""
    axes = tuple(range(values.ndim)) if axis is None else np.atleast_1d(axis) % values.ndim
    shape = [1 if i in axes else size for i, size in enumerate(values.shape)]
    if not values.size:
        return np.full(shape, np.nan)
    lined_up = np.moveaxis(values, tuple(axes), range(-len(axes), 0))
    ordered = np.sort(lined_up.reshape(int(np.prod(shape)), -1), axis=1)
    count = np.sum(~np.isnan(ordered), axis=1)
    rows = np.arange(len(ordered))
    return ((ordered[rows, (count - 1) // 2] + ordered[rows, count // 2]) / 2).reshape(shape)


def scatter(values: Floats, axis: int | tuple[int, ...] | None = None) -> Floats:
    """Return the standard deviation about zero that the median size implies, keeping dimensions."""
    return MAD_TO_SIGMA * median(np.abs(values), axis)


def centred(tec_mtecu: Floats) -> Floats:
    """Subtract each facet's median station, which forgets how the input was referenced."""
    return tec_mtecu - median(tec_mtecu, axis=-2)


def extent(values: Floats, axis: int) -> Floats:
    """Return the range of the finite values, keeping dimensions; NaN without any."""
    return np.fmax.reduce(values, axis, keepdims=True) - np.fmin.reduce(values, axis, keepdims=True)


def mean(values: np.ndarray, axis: int | tuple[int, ...] | None = None) -> Floats:
    """Return the mean of the finite values, keeping dimensions; NaN, quietly, without any."""
    count = np.isfinite(values).sum(axis, keepdims=True)
    return np.nansum(values, axis, keepdims=True) / np.where(count, count, np.nan)
