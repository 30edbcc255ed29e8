"""The physical ΔTEC kernel as a GPflow kernel."""

from dataclasses import replace
from typing import Any

import numpy as np

from ionocal.errors import InputError
from ionocal.inference.tensorflow import gpflow, tf
from ionocal.model import Ionosphere
from ionocal.physics.covariance import Covariance, choose_rules, physical_covariance
from ionocal.physics.geometry import Rays
from ionocal.physics.quadrature import trapezoid_rule
from ionocal.solutions import Floats, Indices

_DENSITY_UNIT_PER_M3 = 1e9
_FIELDS = ("height_km", "thickness_km", "hpd_km", "fed_sigma_per_m3")


class DTECKernel(gpflow.kernels.Kernel):
    """The covariance of ΔTEC in mTECU²: I(i, j) + I(0, 0) - I(i, 0) - I(0, j).

    Inputs are rows of six: a station's east, north and up in km from the reference station, then
    a unit vector towards the source in the same frame (see `ionocal.geodesics`). The trainable
    parameters are `height_km`, `thickness_km`, `hpd_km` and `fed_sigma_1e9_per_m3`; there are no
    gradients for the inputs. `tolerance` is the relative error of the cubature; `trapezoid`
    replaces that with the paper's rule of so many partitions.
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
        tolerance: float = 1e-5,
        trapezoid: int | None = None,
        name: str | None = None,
    ) -> None:
        super().__init__(name=name)
        self._start = Ionosphere(
            fed_kernel, layer, height_km, thickness_km, hpd_km, fed_sigma_per_m3
        )
        self._tolerance, self._trapezoid = tolerance, trapezoid
        self.height_km = _positive(height_km)
        self.thickness_km = _positive(thickness_km)
        self.hpd_km = _positive(hpd_km)
        self.fed_sigma_1e9_per_m3 = _positive(fed_sigma_per_m3 / _DENSITY_UNIT_PER_M3)

    def K(self, X: Any, X2: Any = None) -> Any:  # noqa: N802, N803
        inputs = [tf.convert_to_tensor(each, tf.float64) for each in (X, X if X2 is None else X2)]
        rows = [tf.reshape(each, [-1, 6]) for each in inputs]
        matrix = self._differentiable(self._matrix, *rows)
        return tf.reshape(matrix, tf.concat([tf.shape(each)[:-1] for each in inputs], 0))

    def K_diag(self, X: Any) -> Any:  # noqa: N802, N803
        inputs = tf.convert_to_tensor(X, tf.float64)
        diagonal = self._differentiable(self._diagonal, tf.reshape(inputs, [-1, 6]))
        return tf.reshape(diagonal, tf.shape(inputs)[:-1])

    def _differentiable(self, compute: Any, *rows: Any) -> Any:
        """`compute` returns a stack: the value, and with `slopes` its four derivatives too."""

        def call(parameters: Any, slopes: bool) -> Any:
            return tf.numpy_function(compute, [slopes, parameters, *rows], tf.float64)

        @tf.custom_gradient
        def evaluate(parameters: Any) -> Any:
            def gradient(upstream: Any) -> Any:
                slopes = tf.reshape(call(parameters, True)[1:], [4, -1])
                return tf.linalg.matvec(slopes, tf.reshape(upstream, [-1]))

            return call(parameters, False)[0], gradient

        sigma_per_m3 = self.fed_sigma_1e9_per_m3 * _DENSITY_UNIT_PER_M3
        # tf.stack alone would cut GPflow's parameters off from their gradients.
        parameters = (self.height_km, self.thickness_km, self.hpd_km, sigma_per_m3)
        return evaluate(tf.stack([tf.convert_to_tensor(each) for each in parameters]))

    def _covariance(self, parameters: Floats, rays: Rays) -> Covariance:
        height_km, thickness_km, hpd_km, sigma = np.maximum(parameters, 1e-3).tolist()
        # An optimiser may try a layer that reaches below the ground; it then rests on the ground.
        values = (max(height_km, thickness_km / 2), thickness_km, hpd_km, sigma)
        ionosphere = replace(self._start, **dict(zip(_FIELDS, values, strict=True)))
        if self._trapezoid:
            return physical_covariance(ionosphere, [trapezoid_rule(self._trapezoid)])
        return physical_covariance(ionosphere, choose_rules(ionosphere, rays, self._tolerance))

    def _matrix(self, slopes: bool, parameters: Floats, a: Floats, b: Floats) -> Floats:
        if not len(a) * len(b):
            return np.zeros((5, len(a), len(b)))
        first = _with_references(a)
        second = first if np.array_equal(a, b) else _with_references(b)
        return _differenced(
            self._covariance(parameters, first[0] + second[0]), first, second, slopes
        )

    def _diagonal(self, slopes: bool, parameters: Floats, rows: Floats) -> Floats:
        if not len(rows):
            return np.zeros((5, 0))
        covariance = self._covariance(parameters, _with_references(rows)[0])
        parts = map(_with_references, np.array_split(rows, -(-len(rows) // 64)))
        blocks = [_differenced(covariance, part, part, slopes) for part in parts]
        return np.hstack([np.diagonal(block, axis1=1, axis2=2) for block in blocks])


def _positive(value: float) -> Any:
    return gpflow.Parameter(value, transform=gpflow.utilities.positive(base="exp"))


def _with_references(rows: Floats) -> tuple[Rays, Indices]:
    """The rows' rays and then the reference station's, and each row's partner among those."""
    if not np.allclose(np.linalg.norm(rows[:, 3:], axis=1), 1, atol=1e-4) or rows[:, 5].min() <= 0:
        raise InputError("the last three columns must be a unit vector above the horizon")
    directions, partner = np.unique(rows[:, 3:], axis=0, return_inverse=True)
    references = Rays.grid(np.zeros((1, 3)), directions)
    own = replace(Rays.grid(np.zeros((1, 3)), rows[:, 3:]), origin_km=rows[:, :3])
    return own + references, len(rows) + partner.ravel()


def _differenced(
    covariance: Covariance, a: tuple[Rays, Indices], b: tuple[Rays, Indices], slopes: bool
) -> Floats:
    if slopes:
        matrix, gradients = covariance.gradients(a[0], b[0])
        stack = np.array([matrix, *(gradients[name] for name in _FIELDS)])
    else:
        stack = covariance.matrix(a[0], b[0])[None]
    stack = stack[:, : len(a[1])] - stack[:, a[1]]
    return stack[:, :, : len(b[1])] - stack[:, :, b[1]]
