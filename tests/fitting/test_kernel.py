import numpy as np
import pytest

import ionocal
from ionocal.model import KERNELS
from tests.helpers import dense_posterior, model_of, rms, simulated


def test_a_users_own_gpr_has_right_gradients_trains_and_predicts():
    from ionocal.fitting.tensorflow import gpflow, tf

    drawn = simulated()
    inputs, values = ionocal.geodesics(drawn.solutions)[12:], drawn.solutions.tec_mtecu[0, 1:]
    model = gpflow.models.GPR(
        (inputs, values.reshape(-1, 1)), ionocal.DTECKernel("m32", "flat"), noise_variance=1.0
    )
    mean, variance = model.predict_f(
        ionocal.geodesics(drawn.solutions, 0, drawn.truth.directions)[6:]
    )
    exact, sigma = dense_posterior(
        drawn.solutions, model_of("dawn").segments[0], drawn.truth.directions, 0
    )
    # That reference also has noise at the reference station, so it differs a little.
    assert rms((mean.numpy().ravel() - exact[1:].ravel()) / sigma[1:].ravel()) < 0.5
    np.testing.assert_allclose(np.sqrt(variance.numpy().ravel()), sigma[1:].ravel(), rtol=0.2)
    with tf.GradientTape() as tape:
        before = model.training_loss()
    variables = model.kernel.trainable_variables
    for variable, gradient in zip(variables, tape.gradient(before, variables), strict=True):
        variable.assign_add(1e-3)
        up = model.training_loss()
        variable.assign_add(-2e-3)
        assert gradient.numpy() == pytest.approx(
            (up - model.training_loss()).numpy() / 2e-3, rel=0.02, abs=0.02
        )
        variable.assign_add(1e-3)
    model.kernel.height_km.assign(330.0)
    gpflow.optimizers.Scipy().minimize(
        model.training_loss, model.trainable_variables, options={"maxiter": 12}
    )
    assert model.kernel.height_km.numpy() == pytest.approx(250, rel=0.15)


@pytest.mark.parametrize("name", KERNELS)
def test_it_is_definite_and_zero_at_the_reference(name):
    inputs, kernel = ionocal.geodesics(simulated().solutions), ionocal.DTECKernel(name)
    matrix = kernel(inputs).numpy()
    np.testing.assert_allclose(kernel(inputs, full_cov=False), np.diag(matrix), atol=1e-8)
    np.testing.assert_allclose(kernel(inputs, inputs[20:30]), matrix[:, 20:30], atol=1e-7)
    assert np.abs(matrix[:12]).max() < 1e-9
    eigenvalues = np.linalg.eigvalsh(matrix)
    assert eigenvalues[0] > -1e-9 * eigenvalues[-1]
