"""The physical ΔTEC kernel as a GPflow kernel."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ionocal.errors import InputError
from ionocal.fitting.tensorflow import differentiable, gpflow, tf
from ionocal.model import Ionosphere
from ionocal.physics.covariance import Covariance, choose_rules, physical_covariance
from ionocal.physics.geometry import Rays
from ionocal.physics.quadrature import trapezoid_rule
from ionocal.physics.scales import fed_scales
from ionocal.solutions import Floats, Indices

_DENSITY_UNIT_PER_M3 = 1e9


class DTECKernel(gpflow.kernels.Kernel):
    """The covariance of ΔTEC in mTECU²: I(i, j) + I(0, 0) - I(i, 0) - I(0, j).

    Inputs are rows of six: a station's east, north and up in km from the reference station, then
    a unit vector towards the source in the same frame (see `ionocal.geodesics`). The trainable
    parameters are `height_km`, `thickness_km`, `hpd_km` and `fed_sigma_1e9_per_m3`. Asking for a
    gradient for the inputs, or for a second derivative, raises an error. `tolerance` is the
    relative error of the cubature; `trapezoid` replaces that with the paper's rule of so many
    partitions.

    An `elongation` along the field, whose inclination and declination are `field_deg`, is one more
    parameter. The large scale is a second kernel, "eq" with a horizontal `stretch` towards
    `azimuth_deg`, which are parameters too; add the two kernels.
    """

    def __init__(
        self,
        fed_kernel: str = "m32",
        layer: str = "shell",
        *,
        height_km: float = 250.0,
        thickness_km: float = 100.0,
        hpd_km: float = 15.0,
        fed_sigma_per_m3: float = 6e9,
        elongation: float | None = None,
        field_deg: tuple[float, float] | None = None,
        stretch: float | None = None,
        azimuth_deg: float = 0.0,
        tolerance: float = 1e-5,
        trapezoid: int | None = None,
        active_dims: slice | Sequence[int] | None = None,
        name: str | None = None,
    ) -> None:
        super().__init__(active_dims=active_dims, name=name)
        self._start = Ionosphere(
            kernel=fed_kernel,
            layer=layer,
            height_km=height_km,
            thickness_km=thickness_km,
            hpd_km=hpd_km,
            fed_sigma_per_m3=fed_sigma_per_m3,
        )
        if (elongation is None) != (field_deg is None):
            raise InputError("give an elongation together with field_deg")
        if stretch is not None and (fed_kernel != "eq" or elongation is not None):
            raise InputError("a horizontal stretch is for the eq kernel, without an elongation")
        self._tolerance, self._trapezoid = tolerance, trapezoid
        if elongation is not None and field_deg is not None:
            angles: dict[str, Any] = dict(
                zip(("field_inclination_deg", "field_declination_deg"), field_deg, strict=True)
            )
            self._start = replace(self._start, elongation=elongation, **angles)
            self.elongation = _positive(elongation)
        if stretch is not None:
            self._start = replace(self._start, fed_sigma_per_m3=0.0, wave_stretch=stretch)
            self.stretch = _positive(stretch)
            self.azimuth_deg = gpflow.Parameter(azimuth_deg)
        self.height_km = _positive(height_km)
        self.thickness_km = _positive(thickness_km)
        self.hpd_km = _positive(hpd_km)
        self.fed_sigma_1e9_per_m3 = _positive(fed_sigma_per_m3 / _DENSITY_UNIT_PER_M3)

    def K(self, X: Any, X2: Any = None) -> Any:  # noqa: N802, N803
        first = _inputs(X)
        if X2 is None:  # one matrix for each entry of the batch
            shape = tf.shape(first)
            batch = tf.reshape(first, [tf.reduce_prod(shape[:-2]), shape[-2], 6])
            matrices = self._differentiable(self._matrices, batch)
            return tf.reshape(matrices, tf.concat([shape[:-1], shape[-2:-1]], 0))
        both = first, _inputs(X2)
        matrix = self._differentiable(self._matrix, *(tf.reshape(each, [-1, 6]) for each in both))
        return tf.reshape(matrix, tf.concat([tf.shape(each)[:-1] for each in both], 0))

    def K_diag(self, X: Any) -> Any:  # noqa: N802, N803
        inputs = _inputs(X)
        diagonal = self._differentiable(self._diagonal, tf.reshape(inputs, [-1, 6]))
        return tf.reshape(diagonal, tf.shape(inputs)[:-1])

    def _fields(self) -> dict[str, Any]:
        """Return the ionosphere's fields as tensors, for TensorFlow to differentiate."""
        height_km, thickness_km, hpd_km, sigma = (
            tf.maximum(tf.cast(each, tf.float64), 1e-3)
            for each in (self.height_km, self.thickness_km, self.hpd_km, self.fed_sigma_1e9_per_m3)
        )
        # An optimiser may try a layer that reaches below the ground; it then rests on it.
        fields = {
            "height_km": tf.maximum(height_km, thickness_km / 2),
            "thickness_km": thickness_km,
        }
        if hasattr(self, "stretch"):
            return fields | {
                "wave_hpd_km": hpd_km,
                "wave_sigma_per_m3": sigma * _DENSITY_UNIT_PER_M3,
                "wave_stretch": tf.maximum(tf.cast(self.stretch, tf.float64), 1),
                "wave_azimuth_deg": tf.cast(self.azimuth_deg, tf.float64) % 180,
            }
        if hasattr(self, "elongation"):
            fields["elongation"] = tf.maximum(tf.cast(self.elongation, tf.float64), 1)
        return fields | {"hpd_km": hpd_km, "fed_sigma_per_m3": sigma * _DENSITY_UNIT_PER_M3}

    def _differentiable(self, compute: Callable[..., Floats], *inputs: Any) -> Any:
        fields = self._fields()

        def evaluate(slopes: bool, values: Floats, *rows: Floats) -> Floats:
            named = dict(zip(fields, values.tolist(), strict=True))
            return compute(replace(self._start, **named), list(named) if slopes else [], *rows)

        value = differentiable(evaluate, tf.stack(list(fields.values())), *inputs)
        return tf.cast(value, self.height_km.dtype)

    def _covariance(self, ionosphere: Ionosphere, rays: Rays) -> Covariance:
        if self._trapezoid:
            return physical_covariance(
                ionosphere, [trapezoid_rule(self._trapezoid)] * len(fed_scales(ionosphere))
            )
        return physical_covariance(ionosphere, choose_rules(ionosphere, rays, self._tolerance))

    def _matrix(self, ionosphere: Ionosphere, slopes: list[str], a: Floats, b: Floats) -> Floats:
        if not len(a) * len(b):
            return np.zeros((1 + len(slopes), len(a), len(b)))
        first = _with_references(a)
        second = first if np.array_equal(a, b) else _with_references(b)
        covariance = self._covariance(ionosphere, first[0] + second[0])
        return _differenced(covariance, first, second, slopes)

    def _matrices(self, ionosphere: Ionosphere, slopes: list[str], batch: Floats) -> Floats:
        stack = np.empty((1 + len(slopes), *batch.shape[:2], batch.shape[1]))
        for index, rows in enumerate(batch):
            stack[:, index] = self._matrix(ionosphere, slopes, rows, rows)
        return stack

    def _diagonal(self, ionosphere: Ionosphere, slopes: list[str], rows: Floats) -> Floats:
        if not len(rows):
            return np.zeros((1 + len(slopes), 0))
        covariance = self._covariance(ionosphere, _with_references(rows)[0])
        parts = map(_with_references, np.array_split(rows, -(-len(rows) // 64)))
        blocks = [_differenced(covariance, part, part, slopes) for part in parts]
        return np.hstack([np.diagonal(block, axis1=1, axis2=2) for block in blocks])


def _inputs(rows: Any) -> Any:
    rows = tf.cast(tf.convert_to_tensor(rows, dtype_hint=tf.float64), tf.float64)
    if rows.shape.rank is not None and rows.shape[-1] not in (None, 6):
        raise InputError(f"the inputs have {rows.shape[-1]} columns, not 6; set active_dims")
    return rows


def _positive(value: float) -> Any:
    return gpflow.Parameter(value, transform=gpflow.utilities.positive(base="exp"))


def _with_references(rows: Floats) -> tuple[Rays, Indices]:
    """Return the rows' rays, then the reference station's, and each row's partner among them."""
    if not np.isfinite(rows).all():
        raise InputError("a position or a direction is not finite; leave its row out")
    if not np.allclose(np.linalg.norm(rows[:, 3:], axis=1), 1, atol=1e-4) or rows[:, 5].min() <= 0:
        raise InputError("the last three columns must be a unit vector above the horizon")
    directions, partner = np.unique(rows[:, 3:], axis=0, return_inverse=True)
    references = Rays.grid(np.zeros((1, 3)), directions)
    rays = replace(Rays.grid(np.zeros((1, 3)), rows[:, 3:]), origin_km=rows[:, :3])
    return rays + references, len(rows) + partner.ravel()


def _differenced(
    covariance: Covariance, a: tuple[Rays, Indices], b: tuple[Rays, Indices], slopes: list[str]
) -> Floats:
    if slopes:
        matrix, gradients = covariance.gradients(a[0], b[0], slopes)
        stack = np.array([matrix, *(gradients[name] for name in slopes)])
    else:
        stack = covariance.matrix(a[0], b[0])[None]
    stack = stack[:, : len(a[1])] - stack[:, a[1]]
    return stack[:, :, : len(b[1])] - stack[:, :, b[1]]
