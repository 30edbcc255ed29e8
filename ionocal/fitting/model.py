"""The fit as a GPflow model: named parameters with priors, and one objective."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ionocal.fitting.family import Family, Values
from ionocal.fitting.likelihood import LogLikelihood
from ionocal.fitting.parameters import PARAMETERS
from ionocal.fitting.tensorflow import differentiable, gpflow, tf
from ionocal.measurements.measured import Batch
from ionocal.solutions import Floats


class IonosphereModel(gpflow.models.BayesianModel, gpflow.models.InternalDataTrainingLossMixin):
    """The marginal likelihood of some solutions. The family's parameters are its attributes."""

    def __init__(
        self, family: Family, batches: Sequence[Batch], start: Values, fit_noise: bool = True
    ) -> None:
        super().__init__()
        self.log_likelihood = LogLikelihood(family, batches)
        for name in self.log_likelihood.names:
            make = PARAMETERS[name]
            setattr(self, name, make(start[name]) if name in start else make())
        gpflow.set_trainable(self.noise_scale, fit_noise)

    @property
    def named_parameters(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.log_likelihood.names}

    @property
    def values(self) -> Values:
        return {name: float(each.numpy()) for name, each in self.named_parameters.items()}

    def maximum_log_likelihood_objective(self) -> Any:
        """Its gradient comes from the compiled ray integral."""

        def evaluate(_slopes: bool, point: Floats) -> Floats:
            found = self.log_likelihood(point)
            return np.r_[found.log_value, found.gradient]

        point = tf.stack([tf.convert_to_tensor(each) for each in self.named_parameters.values()])
        return tf.reshape(differentiable(evaluate, point), [])
