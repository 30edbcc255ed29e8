"""The dense marginal likelihood of a batch, with its gradient and curvature."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ionocal.fitting.family import Family, Values, field_jacobian
from ionocal.gp import linear
from ionocal.gp.design import FLAG_VARIANCE_RATIO, OFFSET_VARIANCE_MTECU2, Design
from ionocal.measurements.measured import Batch
from ionocal.physics.covariance import Covariance
from ionocal.solutions import Floats
from ionocal.threads import concurrently

# Cubature rules are kept over steps shorter than this, so that the likelihood is smooth there.
_RULE_REACH = 0.4
_RULE_PARAMETERS = ("bottom_km", "thickness_km", "hpd_km", "wave_hpd_km")
_JITTERS = (1e-7, 1e-6, 1e-5, 1e-4)  # shares of the mean variance


@dataclass(frozen=True)
class Likelihood:
    log_value: float  # up to a constant that depends only on the flags
    names: list[str]
    gradient: Floats
    information: Floats  # the average of the observed and the expected information


@dataclass(frozen=True)
class Total:
    parts: list[Likelihood]  # by design

    @property
    def log_value(self) -> float:
        return sum(part.log_value for part in self.parts)

    @property
    def gradient(self) -> Floats:
        return np.sum([part.gradient for part in self.parts], axis=0)


class LogLikelihood:
    """Of several designs, as a function of a family's parameters in the order of `names`."""

    def __init__(self, family: Family, batches: Sequence[Batch]) -> None:
        self.family, self.batches = family, batches
        self.names = [*family.parameters, "noise_scale"]
        self.value_count = sum(b.weight * np.isfinite(b.values_mtecu).sum() for b in batches)
        self._anchor: Values = {}
        self._builders: dict[int, Callable[[Values], Covariance]] = {}
        self._latest: dict[bytes, Total] = {}

    def __call__(self, point: Floats) -> Total:
        if point.tobytes() not in self._latest:
            values = dict(zip(self.names, point.tolist(), strict=True))
            self._latest = {point.tobytes(): self._evaluate(values)}
        return self._latest[point.tobytes()]

    def _evaluate(self, values: Values) -> Total:
        shaping = {name: np.log(values[name]) for name in _RULE_PARAMETERS if name in values}
        if any(abs(x - self._anchor.get(n, np.inf)) > _RULE_REACH for n, x in shaping.items()):
            self._anchor, self._builders = shaping, {}

        def of(index: int) -> Likelihood:
            batch = self.batches[index]
            if index not in self._builders:
                self._builders[index] = self.family.covariances(values, batch.design)
            found = likelihood(self._builders[index](values), batch, values["noise_scale"])
            jacobian = field_jacobian(self.family, values, found.names)
            information = jacobian.T @ found.information @ jacobian
            return Likelihood(found.log_value, self.names, found.gradient @ jacobian, information)

        return Total(concurrently(of, range(len(self.batches))))


def dense_factor(matrix: Floats, design: Design) -> Floats:
    """The Cholesky factor of a covariance with the offsets added.

    Cubature errors can outweigh a very small noise; the least jitter that helps then makes up.
    """
    offset, size = design.offset, np.diag(matrix).mean()
    offsets = OFFSET_VARIANCE_MTECU2 * (offset[:, None] == offset)
    for jitter in _JITTERS:
        try:
            return linear.cholesky(matrix + offsets)
        except np.linalg.LinAlgError:
            offsets[np.diag_indices_from(offsets)] += jitter * size
    return linear.cholesky(matrix + offsets)


def likelihood(covariance: Covariance, batch: Batch, noise_scale: float) -> Likelihood:
    """With B the covariance and a = B⁻¹y: gradient tr((aaᵀ - B⁻¹) dB) / 2, information
    (dB a)ᵀ B⁻¹ (dB' a) / 2. Each slot's flags are a low-rank correction to one B⁻¹.
    """
    design = batch.design
    matrix, parts = covariance.gradients(design.rays, design.rays)
    noise = design.noise_covariance().toarray()
    parts["noise_scale"] = 2 * noise_scale * noise
    factor = dense_factor(matrix + noise_scale**2 * noise, design)
    slots = len(batch.values_mtecu)
    determinant = 2 * slots * np.log(np.diag(factor)).sum()
    precision = linear.inverse_from_cholesky(factor)

    values = np.nan_to_num(batch.values_mtecu)
    pulls = linear.product(values, precision)
    corrections = []  # the precision of a slot is B⁻¹ - CᵀC
    for slot, flagged in enumerate(np.isnan(batch.values_mtecu)):
        correction = precision[flagged]
        if flagged.any():
            ridge = np.diag(design.noise_mtecu[flagged] ** -2 / FLAG_VARIANCE_RATIO)
            block = linear.cholesky(correction[:, flagged] + ridge)
            determinant += 2 * np.log(np.diag(block)).sum()
            correction = linear.solve_lower(block, correction)
            pulls[slot] -= np.einsum(
                "ji,j", correction, np.einsum("ij,j", correction, values[slot])
            )
        corrections.append(correction)

    outer = np.vstack([pulls, *corrections])
    sensitivity = linear.product(outer.T, outer) - slots * precision
    gradient = np.array([np.einsum("ij,ij", sensitivity, part) for part in parts.values()])
    moved = np.stack([linear.product(pulls, part) for part in parts.values()], axis=1)
    solved = linear.product(moved.reshape(-1, len(design)), precision).reshape(moved.shape)
    information = np.einsum("sai,sbi->ab", moved, solved)
    for slot_moved, correction in zip(moved, corrections, strict=True):
        projected = np.einsum("ai,fi->af", slot_moved, correction)
        information -= np.einsum("af,bf->ab", projected, projected)
    half = batch.weight / 2
    log_value = -half * (np.sum(values * pulls) + determinant)
    return Likelihood(float(log_value), list(parts), half * gradient, half * information)
