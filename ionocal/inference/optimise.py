"""Maximum a posteriori parameters, by GPflow's optimiser with trust-region Newton steps."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.stats import norm

from ionocal.inference.family import NOISE_PRIOR, OPTIONAL_TERMS, Family, Values
from ionocal.inference.likelihood import Likelihood, likelihood
from ionocal.inference.sample import Batch
from ionocal.inference.tensorflow import gpflow, tf, tfp
from ionocal.physics.covariance import Covariance
from ionocal.solutions import Floats, Mask
from ionocal.threads import concurrently

_MOST_STEPS, _PATIENCE, _FAILED = 30, 4, -1e30
_HOPE = 40.0  # the log posterior that a start may gain beyond what its curvature promises
_FADING_BEND = 1.5  # more would slow the descent from far above
# Cubature rules are kept over steps shorter than this, so that the objective is smooth there.
_RULE_REACH = 0.4
_RULE_PARAMETERS = ("bottom_km", "thickness_km", "hpd_km", "wave_hpd_km")


@dataclass(frozen=True)
class Estimate:
    values: Values
    log_posterior: float
    log_evidence: float  # by Laplace's method
    field_names: list[str]
    field_covariance: Floats
    field_prior_sigma: Floats
    field_at_limit: Mask
    disagreement: float  # in log likelihood, between the earlier and the later batches
    value_count: float

    @property
    def sigmas(self) -> Values:
        sigmas = np.sqrt(np.diag(self.field_covariance)).tolist()
        return dict(zip(self.field_names, sigmas, strict=True))


class _Objective:
    """The log likelihood of batches as a function of the priors' coordinates."""

    def __init__(self, family: Family, batches: Sequence[Batch], fit_noise: bool) -> None:
        self.family, self.batches = family, batches
        self.priors = dict(family.priors) | (NOISE_PRIOR if fit_noise else {})
        self.centres = np.array([prior.coordinate(prior.centre) for prior in self.priors.values()])
        self.widths = np.array([prior.width for prior in self.priors.values()], float)
        limits = [(p.coordinate(p.least), p.coordinate(p.most)) for p in self.priors.values()]
        self.lowest, self.highest = np.transpose(limits)
        self._known: dict[bytes, tuple[float, Floats, Floats]] = {}
        self._anchor = np.full(len(self.priors), np.inf)
        self._builders: dict[int, Callable[[Values], Covariance]] = {}
        self._parts: dict[bytes, list[tuple[Floats, Floats]]] = {}

    def values(self, point: Floats) -> Values:
        pairs = zip(self.priors.items(), point, strict=True)
        return {"noise_scale": 1.0} | {name: prior.value(x) for (name, prior), x in pairs}

    def fields(self, point: Floats) -> Values:
        values = self.values(point)
        return self.family.fields(values) | {"noise_scale": values["noise_scale"]}

    def jacobian(self, point: Floats, names: Sequence[str]) -> Floats:
        steps = np.eye(len(point)) * 1e-5
        ends = [(self.fields(point + step), self.fields(point - step)) for step in steps]
        return np.array([[(up[name] - down[name]) / 2e-5 for up, down in ends] for name in names])

    def __call__(self, point: Floats) -> tuple[float, Floats, Floats]:
        if point.tobytes() not in self._known:
            self._known[point.tobytes()] = self._evaluate(point)
        return self._known[point.tobytes()]

    def curvature(self, point: Floats) -> Floats:
        _, gradient, information = self(point)
        # As a term fades, the likelihood goes as -exp(2x), whose bend the information misses.
        bend = np.clip(-2 * gradient, 0, _FADING_BEND) * np.isin(list(self.priors), OPTIONAL_TERMS)
        return information + np.diag(self.widths**-2 + bend)

    def log_posterior(self, point: Floats) -> float:
        return self(point)[0] + float(norm.logpdf(point, self.centres, self.widths).sum())

    def free(self, point: Floats) -> Mask:
        """All coordinates but those at a limit that a Newton step would cross."""
        free = np.ones(len(point), bool)
        while True:
            step = self._newton_step(point, free)
            blocked = ((point <= self.lowest) & (step < 0)) | ((point >= self.highest) & (step > 0))
            if not blocked.any():
                return free
            free &= ~blocked

    def gain_left(self, point: Floats) -> float:
        """The rise in log posterior that a full Newton step promises."""
        step = self._newton_step(point, self.free(point))
        return float(step @ self.curvature(point) @ step / 2)

    def _newton_step(self, point: Floats, free: Mask) -> Floats:
        slope = self(point)[1] - (point - self.centres) / self.widths**2
        step = np.zeros(len(point))
        step[free] = np.linalg.solve(self.curvature(point)[np.ix_(free, free)], slope[free])
        return step

    def disagreement(self, point: Floats) -> float:
        """What the earlier and the later batches would gain from parameters of their own."""
        gain, prior = 0.0, np.diag(self.widths**-2)
        parts = self._parts[point.tobytes()]
        for half in filter(None, (parts[: len(parts) // 2], parts[len(parts) // 2 :])):
            slope, information = (np.sum(each, axis=0) for each in zip(*half, strict=True))
            gain += slope @ np.linalg.solve(information + prior, slope) / 2
        return float(gain)

    def _evaluate(self, point: Floats) -> tuple[float, Floats, Floats]:
        values = self.values(point)
        moved = np.abs(point - self._anchor)[np.isin(list(self.priors), _RULE_PARAMETERS)]
        if np.any(moved > _RULE_REACH):
            self._anchor, self._builders = point.copy(), {}

        def evaluate(index: int) -> Likelihood:
            batch = self.batches[index]
            if index not in self._builders:
                self._builders[index] = self.family.covariances(values, batch.design)
            return likelihood(self._builders[index](values), batch, values["noise_scale"])

        parts = self._parts[point.tobytes()] = []
        try:
            results = concurrently(evaluate, range(len(self.batches)))
        except np.linalg.LinAlgError:  # the optimiser answers with a shorter step
            return _FAILED, 0 * point, np.zeros((len(point),) * 2)
        for result in results:
            jacobian = self.jacobian(point, result.names)
            eigenvalues, vectors = np.linalg.eigh(jacobian.T @ result.information @ jacobian)
            parts.append(
                (result.gradient @ jacobian, vectors * np.maximum(eigenvalues, 0) @ vectors.T)
            )
        gradient, information = (np.sum(each, axis=0) for each in zip(*parts, strict=True))
        return sum(result.log_value for result in results), gradient, information


def optimise(
    family: Family,
    batches: Sequence[Batch],
    start: Values,
    *,
    fit_noise: bool = True,
    precision: float = 0.2,
    to_beat: float = -np.inf,
) -> Estimate:
    """Climb until `precision` is left to gain, or until `to_beat` is clearly out of reach."""
    objective = _Objective(family, batches, fit_noise)
    point = np.array(
        [p.coordinate(start.get(name, p.centre)) for name, p in objective.priors.items()]
    )
    heights: list[float] = []

    def is_done(point: Floats) -> bool:
        gain = objective.gain_left(point)
        heights.append(objective.log_posterior(point))
        # Data that the model describes badly promise gains that never come.
        stalled = len(heights) > _PATIENCE and heights[-1] < heights[-1 - _PATIENCE] + precision
        hopeless = heights[-1] + 4 * gain + _HOPE < to_beat
        return gain < precision or stalled or hopeless or len(heights) >= _MOST_STEPS

    done = False
    while not done:
        point, done = _climb(objective, point, is_done)
    log_posterior = objective.log_posterior(point)
    if objective(point)[0] == _FAILED:
        raise np.linalg.LinAlgError("the covariance is not positive definite at the start")
    curvature = objective.curvature(point)
    names = list(objective.fields(point))
    jacobian = objective.jacobian(point, names)
    return Estimate(
        objective.values(point),
        log_posterior,
        log_posterior - np.linalg.slogdet(curvature / (2 * np.pi))[1] / 2,
        names,
        jacobian @ np.linalg.solve(curvature, jacobian.T),
        np.linalg.norm(jacobian * objective.widths, axis=1),
        jacobian[:, ~objective.free(point)].any(axis=1),
        objective.disagreement(point),
        sum(batch.weight * np.isfinite(batch.values_mtecu).sum() for batch in batches),
    )


def _climb(
    objective: _Objective, start: Floats, is_done: Callable[[Floats], bool]
) -> tuple[Floats, bool]:
    """Move the free coordinates until done, or until the limits that matter are other ones."""
    free, done = objective.free(start), True
    if not free.any():
        return start, True
    prior = tfp.distributions.Normal(objective.centres[free], objective.widths[free])
    coordinates = gpflow.Parameter(start[free], prior=prior)

    def placed(moved: Floats) -> Floats:
        point = start.copy()
        point[free] = moved
        return np.clip(point, objective.lowest, objective.highest)

    def loss() -> Any:
        """The likelihood enters as its tangent plane, which has the right value and gradient."""
        moved = coordinates.numpy()
        value, gradient, _ = objective(placed(moved))
        log_likelihood = value + tf.reduce_sum((coordinates - moved) * gradient[free])
        return -log_likelihood - coordinates.log_prior_density()

    def after_step(moved: Floats) -> None:
        nonlocal done
        point = placed(moved)
        done = is_done(point)
        if done or np.any(point[free] != moved) or np.any(objective.free(point) != free):
            raise StopIteration

    with tf.device("CPU"):
        result = gpflow.optimizers.Scipy().minimize(
            loss,
            [coordinates.unconstrained_variable],
            method="trust-exact",
            compile=False,
            hess=lambda moved: objective.curvature(placed(moved))[np.ix_(free, free)],
            callback=after_step,
            options={"initial_trust_radius": 1.5, "max_trust_radius": 3},
        )
    return placed(result.x), done
