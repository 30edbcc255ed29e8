import numpy as np
import pytest

import ionocal
from ionocal.model import KERNELS
from tests.helpers import dense_posterior, model_of, rms, simulated

pytestmark = pytest.mark.slow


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


def gradient_and_difference(kernel, parameter, inputs):
    from ionocal.fitting.tensorflow import tf

    variable, weights = parameter.unconstrained_variable, np.cos(np.arange(len(inputs)))
    with tf.GradientTape() as tape:
        value = tf.reduce_sum(kernel(inputs) * np.outer(weights, weights))
    gradient, ends = tape.gradient(value, variable), []
    for step in (1e-4, -2e-4):
        variable.assign_add(step)
        ends.append(weights @ kernel(inputs).numpy() @ weights)
    variable.assign_add(1e-4)
    return float(gradient), (ends[0] - ends[1]) / 2e-4


def test_gradients_hold_on_the_ground_and_for_stretched_structures():
    inputs = ionocal.geodesics(simulated().solutions)[130::5]
    grounded = ionocal.DTECKernel(trapezoid=8)
    grounded.height_km.assign(20.0)
    ducts = ionocal.DTECKernel(elongation=6, field_deg=(68, 2), trapezoid=8)
    wave = ionocal.DTECKernel("eq", stretch=3, azimuth_deg=40, trapezoid=8)
    assert [len(each.trainable_parameters) for each in (grounded, ducts, wave)] == [4, 5, 6]
    for kernel in (grounded, ducts, wave):
        for parameter in kernel.trainable_parameters:
            gradient, difference = gradient_and_difference(kernel, parameter, inputs)
            assert gradient == pytest.approx(difference, rel=1e-3, abs=1e-3)


def test_shapes_and_active_dims_are_those_of_gpflows_own_kernels():
    from ionocal.fitting.tensorflow import gpflow

    rows = ionocal.geodesics(simulated().solutions)[150:174]
    ours, theirs, batch = ionocal.DTECKernel(), gpflow.kernels.Matern32(), rows.reshape(2, 3, 4, 6)
    for arguments in ((batch,), (batch, rows[:5]), (rows[:5], batch), (rows[:0],)):
        assert ours(*arguments).shape == theirs(*arguments).shape
    np.testing.assert_allclose(ours(batch)[1, 2], ours(batch[1, 2]))
    wider = np.column_stack([np.ones(24), rows])
    np.testing.assert_allclose(ionocal.DTECKernel(active_dims=range(1, 7))(wider), ours(rows))


def test_what_it_cannot_differentiate_raises_and_so_does_a_nan():
    from ionocal.fitting.tensorflow import gpflow, tf

    rows, kernel = ionocal.geodesics(simulated().solutions)[150:160], ionocal.DTECKernel()
    inputs, height = tf.Variable(rows), kernel.height_km.unconstrained_variable
    with tf.GradientTape() as tape:
        value = tf.reduce_sum((kernel + gpflow.kernels.Matern32())(inputs))
    with pytest.raises(LookupError, match="no gradients for inputs"):
        tape.gradient(value, inputs)
    with tf.GradientTape() as outer:
        with tf.GradientTape() as inner:
            value = tf.reduce_sum(kernel(rows))
        first = inner.gradient(value, height)
    with pytest.raises(LookupError, match="no second derivatives"):
        outer.gradient(first, height)
    rows[3, 0] = np.nan
    with pytest.raises(ionocal.InputError, match="not finite"):
        kernel(rows)


def test_a_float32_default_changes_neither_the_kernel_nor_the_fit():
    from ionocal.fitting.tensorflow import gpflow

    solutions = simulated().solutions
    rows = ionocal.geodesics(solutions)[150:160]
    with gpflow.config.as_context(gpflow.config.Config(float=np.float32)):
        single = (ionocal.DTECKernel() + gpflow.kernels.White(1e-9))(rows.astype("f4"))
        model = ionocal.fit(solutions, kernel="m32", flow=False)
    np.testing.assert_allclose(single, ionocal.DTECKernel()(rows), rtol=1e-3)
    assert model.segments[0].ionosphere.height_km == pytest.approx(250, rel=0.15)
