"""The dense marginal likelihood of designs, with its gradient and curvature."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import compress

import numpy as np

from ionocal.fitting.family import Family, Values, field_jacobian
from ionocal.gp import linear
from ionocal.gp.design import FLAG_VARIANCE_RATIO, OFFSET_VARIANCE_MTECU2, Design
from ionocal.physics.covariance import Covariance
from ionocal.solutions import Floats, Mask
from ionocal.threads import concurrently

_JITTERS = np.geomspace(1e-7, 1, 8)  # shares of the mean variance
_ROUNDING_SHARE = 3e-3  # of the noise's variance, that single precision may cost


@dataclass(frozen=True)
class Likelihood:
    log_value: float  # up to a constant that depends only on the flags
    names: list[str]
    gradient: Floats
    information: Floats  # the average of the observed and the expected information


class LogLikelihood:
    """The log likelihood of several designs, as a function of the parameters in `names`."""

    def __init__(
        self,
        family: Family,
        designs: Sequence[Design],
        free_factors: bool = False,
        held: frozenset[str] = frozenset(),
    ) -> None:
        """The derivatives for `held` parameters are not needed, and may come out wrong."""
        self.family, self.designs, self._held = family, designs, held
        factors = {name for each in designs if free_factors for name in _noise_groups(each)}
        self.names = [*family.parameters, "noise_scale", *sorted(factors)]
        self.value_count = sum(
            each.weight * np.isfinite(each.values_mtecu).sum() for each in designs
        )
        self._latest: dict[bytes, list[Likelihood]] = {}

    def __call__(self, point: Floats) -> list[Likelihood]:
        """Return each design's likelihood and derivatives, at values in the order of `names`."""
        if point.tobytes() not in self._latest:
            values = dict(zip(self.names, point.tolist(), strict=True))
            fields = [*self.family.fields(values), *self.names]
            free = [name not in self._held for name in self.names]
            moving = field_jacobian(self.family, values, fields)[:, free].any(axis=1)
            wanted = set(compress(fields, moving))
            self._latest = {point.tobytes(): self._evaluate(values, wanted)}
        return self._latest[point.tobytes()]

    def value(self, values: Values) -> float:
        """Return the log likelihood alone, which also works where a term is zero."""
        return sum(part.log_value for part in self._evaluate(values, ()))

    def _evaluate(self, values: Values, wanted: Collection[str]) -> list[Likelihood]:
        def of(design: Design) -> Likelihood:
            max_error_mtecu2 = (
                _ROUNDING_SHARE * values.get("noise_scale", 1) ** 2 * design.quiet_mtecu2
            )
            covariance = self.family.covariance(values, design)
            covariance = covariance.with_float32(design.rays, max_error_mtecu2)
            found = likelihood(covariance, design, values, wanted)
            if not wanted:
                return found
            jacobian = field_jacobian(self.family, values, found.names)
            information = jacobian.T @ found.information @ jacobian
            return Likelihood(found.log_value, self.names, found.gradient @ jacobian, information)

        return concurrently(of, self.designs)


def _noise_groups(design: Design) -> dict[str, Mask]:
    """Return the rows of each station and each facet, by the name of their factor on the noise."""
    return {
        f"{kind}_noise[{index}]": labels == index
        for kind, labels in (("station", design.station), ("facet", design.facet))
        for index in np.unique(labels)
    }


def data_covariance(prior: Floats, design: Design) -> Floats:
    """Return a prior covariance with the design's noise and its calibrators' offsets added."""
    shifts = design.astrometry_arcsec * design.shift_columns
    return prior + design.noise_covariance() + shifts @ shifts.T


def dense_factor(matrix: Floats, design: Design) -> Floats:
    """Return the Cholesky factor of a covariance with the offsets added.

    Cubature errors can outweigh a very small noise; the least jitter that helps then makes up.
    """
    offset = design.offset
    size = np.diag(matrix).mean()
    same = offset[:, None] == offset
    for jitter in (0, *_JITTERS):
        whole = np.add(matrix, OFFSET_VARIANCE_MTECU2, out=matrix.copy(), where=same)
        whole[np.diag_indices_from(whole)] += jitter * size
        with suppress(np.linalg.LinAlgError):
            return linear.cholesky(whole)
    raise np.linalg.LinAlgError("a covariance matrix is not positive definite")


def likelihood(
    covariance: Covariance, design: Design, values: Values, wanted: Collection[str]
) -> Likelihood:
    """Return one design's log likelihood, with the derivatives that are wanted.

    With B the covariance and alpha = B⁻¹y, the gradient is tr((alpha alphaᵀ - B⁻¹) dB) / 2 and the
    information is (dB alpha)ᵀ B⁻¹ (dB' alpha) / 2. `values` may scale the noise, and set the size
    of the calibrators' offsets.
    """
    derivatives = covariance.derivatives(design.rays, design.rays, wanted) if wanted else None
    matrix = derivatives.matrix() if derivatives else covariance.matrix(design.rays, design.rays)
    groups = {name: rows for name, rows in _noise_groups(design).items() if name in values}
    scales = np.full(len(design), values.get("noise_scale", 1.0))
    for name, rows in groups.items():
        scales[rows] *= values[name]
    noise = (design.noise_covariance() * scales * scales[:, None]).tocoo()
    matrix[noise.row, noise.col] += noise.data
    shifts = design.shift_columns
    if arcsec := values.get("astrometry_arcsec", design.astrometry_arcsec):
        linear.gram(arcsec * shifts, onto=matrix)
    log_value, precision, alpha, corrections = solve(dense_factor(matrix, design), design)
    if not derivatives:
        return Likelihood(design.weight * log_value, [], np.empty(0), np.empty((0, 0)))

    outer = np.vstack([alpha, *corrections])
    sensitivity = linear.product(outer.T, outer)
    sensitivity -= len(alpha) * precision
    gradient, moved = map(list, derivatives.products(sensitivity, alpha))
    names = derivatives.names
    if arcsec and "astrometry_arcsec" in wanted:
        names.append("astrometry_arcsec")
        gradient.append(2 * arcsec * np.sum(linear.product(sensitivity, shifts) * shifts))
        moved.append(2 * arcsec * alpha @ shifts @ shifts.T)
    # The noise's derivatives are sparse: each is the noise itself on some of the rows.
    rates = {"noise_scale": np.full(len(design), 2 / values.get("noise_scale", 1.0))}
    rates |= {name: np.where(rows, 2 / values[name], 0) for name, rows in groups.items()}
    by_row = np.bincount(noise.row, sensitivity[noise.row, noise.col] * noise.data, len(design))
    noisy = (noise @ alpha.T).T
    gradient += [rate @ by_row for rate in rates.values()]
    stacked = np.stack([*moved, *(rate * noisy for rate in rates.values())], axis=1)
    solved = linear.product(stacked.reshape(-1, len(design)), precision).reshape(stacked.shape)
    information = np.tensordot(stacked, solved, ((0, 2), (0, 2)))
    for of_window, correction in zip(stacked, corrections, strict=True):
        projected = linear.product(of_window, correction.T)
        information -= projected @ projected.T
    half = design.weight / 2
    return Likelihood(
        design.weight * log_value, [*names, *rates], half * np.array(gradient), half * information
    )


def solve(factor: Floats, design: Design) -> tuple[float, Floats, Floats, list[Floats]]:
    """Return the log likelihood, B⁻¹, alpha, and a correction C for each window.

    The precision B⁻¹ - CᵀC is that without the window's flagged rows.
    """
    values = np.nan_to_num(design.values_mtecu)
    determinant = 2 * len(values) * np.log(np.diag(factor)).sum()
    precision = linear.inverse_from_cholesky(factor)
    alpha = linear.product(values, precision)
    corrections = []
    for window, flagged in enumerate(np.isnan(design.values_mtecu)):
        correction = precision[flagged]
        if flagged.any():
            ridge = np.diag(design.noise_mtecu[flagged] ** -2 / FLAG_VARIANCE_RATIO)
            block = linear.cholesky(correction[:, flagged] + ridge)
            determinant += 2 * np.log(np.diag(block)).sum()
            correction = linear.solve_lower(block, correction)
            alpha[window] -= np.einsum(
                "ji,j", correction, np.einsum("ij,j", correction, values[window])
            )
        corrections.append(correction)
    return -float(np.sum(values * alpha) + determinant) / 2, precision, alpha, corrections
