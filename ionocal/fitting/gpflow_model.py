"""The fit as a GPflow model: named parameters with priors, and one objective."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ionocal.fitting.family import Family, Values
from ionocal.fitting.likelihood import LogLikelihood
from ionocal.fitting.parameters import PARAMETERS
from ionocal.fitting.tensorflow import differentiable, gpflow, tf
from ionocal.gp.design import Design
from ionocal.solutions import Floats


class IonosphereModel(gpflow.models.BayesianModel, gpflow.models.InternalDataTrainingLossMixin):
    """The marginal likelihood of some solutions. The family's parameters are its attributes."""

    def __init__(
        self,
        family: Family,
        designs: Sequence[Design],
        start: Values,
        fit_noise: bool = True,
        free_factors: bool = False,
        held: frozenset[str] = frozenset(),
    ) -> None:
        super().__init__()
        self.log_likelihood = LogLikelihood(family, designs, free_factors and fit_noise, held)
        scalars = [*family.parameters, "noise_scale"]
        for name in scalars:
            setattr(
                self, name, PARAMETERS[name](start[name]) if name in start else PARAMETERS[name]()
            )
        for name in {*held, *["noise_scale"] * (not fit_noise)}:
            gpflow.set_trainable(getattr(self, name), False)
        self._names = tuple(scalars)
        if factors := [start.get(name, 1.0) for name in self.log_likelihood.names[len(scalars) :]]:
            self.noise_factors = PARAMETERS["noise_factors"](np.array(factors))
            self._names += ("noise_factors",)

    @property
    def ordered_parameters(self) -> list[Any]:
        """The parameters in the order in which the likelihood takes their values."""
        return [getattr(self, name) for name in self._names]

    @property
    def values(self) -> Values:
        point = np.hstack([each.numpy() for each in self.ordered_parameters])
        return dict(zip(self.log_likelihood.names, point.tolist(), strict=True))

    def maximum_log_likelihood_objective(self) -> Any:
        """Return the log likelihood, whose gradient comes from the compiled ray integral."""

        def evaluate(_slopes: bool, point: Floats) -> Floats:
            return np.sum(
                [np.r_[part.log_value, part.gradient] for part in self.log_likelihood(point)],
                axis=0,
            )

        point = tf.concat([tf.reshape(each, [-1]) for each in self.ordered_parameters], 0)
        return tf.reshape(differentiable(evaluate, point), [])
