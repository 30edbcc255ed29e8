"""Trust-region Newton steps on a model's trainable parameters.

The likelihood gives its curvature with its gradient, so these need a fraction of the evaluations
of L-BFGS. They read each parameter's prior and limits once, as TensorFlow would take longer over
those at every step than the likelihood takes.
"""

from dataclasses import dataclass

import numpy as np

from ionocal.fitting.family import OPTIONAL_TERMS, Values
from ionocal.fitting.gpflow_model import IonosphereModel
from ionocal.fitting.parameters import within
from ionocal.fitting.tensorflow import tfp
from ionocal.solutions import Floats, Mask

_MOST_STEPS = 40
_PATIENCE = 4
_FIRST_RADIUS = 1.5
_LARGEST_RADIUS = 3.0
_UNITS_PER_WIDTH = 7.0  # a step of 1 in a signed parameter is this small a part of its prior
_HOPE = 40.0  # the log posterior that a start may gain beyond what its curvature promises
_LOOSE = 0.2
_FADING_BEND = 1.5  # more would slow the descent from far above


@dataclass(frozen=True)
class Estimate:
    values: Values
    log_posterior: float
    gain: float  # in log posterior, since the start
    log_evidence: float  # by Laplace's method
    reached: bool  # false if the search was abandoned short of its optimum
    covariance: Floats  # of the values, in their order
    prior_sigmas: Floats
    at_limit: Mask
    disagreement: float  # in log likelihood, between the earlier and the later data
    value_count: float
    # For each loose parameter: all the values, with it one sigma lower and one sigma higher.
    one_sigma_values: dict[str, tuple[Values, ...]]

    @property
    def sigmas(self) -> Values:
        return dict(zip(self.values, np.sqrt(np.diag(self.covariance)).tolist(), strict=True))


@dataclass(frozen=True)
class _Point:
    place: Floats
    height: float  # the log posterior, with each prior's peak taken as zero
    slope: Floats
    curvature: Floats
    parts: list[tuple[Floats, Floats]]  # the likelihood's slope and curvature, by design


class _Landscape:
    """The log posterior in the coordinates in which every prior is normal."""

    def __init__(self, model: IonosphereModel) -> None:
        self.model, parameters = model, model.ordered_parameters
        self.sizes = [int(np.prod(each.shape)) for each in parameters]
        described = [
            (
                isinstance(p.prior, tfp.distributions.LogNormal),
                p.trainable,
                p.prior.loc,
                p.prior.scale,
                p.transform.low,
                p.transform.high,
            )
            for p in parameters
        ]
        table = np.repeat([[float(x) for x in row] for row in described], self.sizes, axis=0).T
        self.logarithmic, self.trainable = table[:2] == 1
        middle, scale, self.least, self.most = table[2:]
        self.unit = np.where(self.logarithmic, 1, scale / _UNITS_PER_WIDTH)
        self.modes = np.where(self.logarithmic, middle - scale**2, middle / self.unit)
        self.widths = scale / self.unit
        self.lowest, self.highest = self.place(self.least), self.place(self.most)
        self.fading = np.isin(model.log_likelihood.names, OPTIONAL_TERMS)

    def named(self, place: Floats) -> Values:
        values = within(self.values(place), self.least, self.most)
        return dict(zip(self.model.log_likelihood.names, values.tolist(), strict=True))

    def place(self, values: Floats) -> Floats:
        return np.log(values, where=self.logarithmic, out=values / self.unit)

    def values(self, place: Floats) -> Floats:
        return np.maximum(np.exp(place, where=self.logarithmic, out=place * self.unit), self.least)

    def rates(self, place: Floats) -> Floats:
        return np.where(self.logarithmic, self.values(place), self.unit)

    def at(self, place: Floats) -> _Point:
        found = self.model.log_likelihood(self.values(place))
        rates = self.rates(place)
        parts = [(p.gradient * rates, p.information * np.outer(rates, rates)) for p in found]
        slope, information = (np.sum(each, axis=0) for each in zip(*parts, strict=True))
        # As a term fades, the likelihood goes as -exp(2x), whose bend the information misses.
        bend = np.clip(-2 * slope, 0, _FADING_BEND) * self.fading
        offset = (place - self.modes) / self.widths * self.trainable
        return _Point(
            place,
            sum(part.log_value for part in found) - float(offset @ offset) / 2,
            slope - offset / self.widths,
            information + np.diag(self.widths**-2 + bend),
            parts,
        )

    def step(self, point: _Point, radius: float) -> tuple[Floats, Mask]:
        """Return the best step within a radius and the limits, and the coordinates it moves."""
        free = self.trainable.copy()
        at_lowest = point.place < self.lowest + 1e-6
        at_highest = point.place > self.highest - 1e-6
        while True:
            step = np.zeros(len(free))
            step[free] = _damped(point.slope[free], point.curvature[np.ix_(free, free)], radius)
            blocked = (at_lowest & (step < 0)) | (at_highest & (step > 0))
            if not blocked.any():
                return np.clip(point.place + step, self.lowest, self.highest) - point.place, free
            free &= ~blocked


def _damped(slope: Floats, curvature: Floats, radius: float) -> Floats:
    eigenvalues, vectors = np.linalg.eigh(curvature)
    dampings = np.r_[0, np.geomspace(1e-3, 1e9, 300)]
    steps = (slope @ vectors) / (np.abs(eigenvalues) + dampings[:, None])
    return vectors @ steps[np.argmax(np.linalg.norm(steps, axis=1) <= radius)]


def maximise(model: IonosphereModel, precision: float = 0.2, to_beat: float = -np.inf) -> Estimate:
    """Climb until `precision` is left to gain, or until `to_beat` is clearly out of reach."""
    landscape = _Landscape(model)
    point = landscape.at(landscape.place(np.array(list(model.values.values()))))
    radius = _FIRST_RADIUS
    heights = [point.height]
    reached = False
    for _ in range(_MOST_STEPS):
        free = landscape.step(point, np.inf)[1]
        slope = point.slope[free]
        left = slope @ np.linalg.solve(point.curvature[np.ix_(free, free)], slope) / 2
        # Data that the model describes badly promise gains that never come.
        stalled = len(heights) > _PATIENCE and heights[-1] < heights[-1 - _PATIENCE] + precision
        reached = left < precision or stalled
        if reached or point.height + 4 * left + _HOPE < to_beat:
            break
        step = landscape.step(point, radius)[0]
        promised = step @ point.slope - step @ point.curvature @ step / 2
        try:
            trial = landscape.at(point.place + step)
        except np.linalg.LinAlgError:
            trial = point
        gained = trial.height - point.height
        if gained <= max(promised, 0) / 4:
            radius = float(np.linalg.norm(step)) / 3
        elif gained > 0.7 * promised:
            radius = min(2 * radius, _LARGEST_RADIUS)
        point = trial if gained > 0 else point
        heights.append(point.height)
    values = np.array(list(landscape.named(point.place).values()))
    parts = np.split(values, np.cumsum(landscape.sizes)[:-1])
    for parameter, part in zip(model.ordered_parameters, parts, strict=True):
        # Straight to the variable, as GPflow's checks would take longer than a step.
        unconstrained = parameter.transform.inverse(part.reshape(parameter.shape))
        parameter.unconstrained_variable.assign(unconstrained)
    return _estimate(landscape, point, point.height - heights[0], reached)


def _estimate(landscape: _Landscape, point: _Point, gain: float, reached: bool) -> Estimate:
    moving = np.ix_(landscape.trainable, landscape.trainable)
    widths = landscape.widths
    occam = np.linalg.slogdet((point.curvature * np.outer(widths, widths))[moving])[1] / 2
    covariance = np.zeros_like(point.curvature)
    rates = landscape.rates(point.place)
    covariance[moving] = np.linalg.inv(point.curvature[moving])
    # What the earlier and the later designs would gain from parameters of their own.
    disagreement = 0.0
    middle = len(point.parts) // 2
    for half in filter(None, (point.parts[:middle], point.parts[middle:])):
        slope, information = (np.sum(each, axis=0) for each in zip(*half, strict=True))
        slope = slope[landscape.trainable]
        information = (information + np.diag(widths**-2))[moving]
        disagreement += slope @ np.linalg.solve(information, slope) / 2
    values = landscape.named(point.place)
    sigmas = np.sqrt(np.diag(covariance))
    one_sigma_values = {
        name: tuple(landscape.named(point.place + side * column / sigma) for side in (-1, 1))
        for name, column, sigma in zip(values, covariance, sigmas, strict=True)
        if sigma > _LOOSE
    }
    return Estimate(
        values=values,
        log_posterior=point.height,
        gain=gain,
        log_evidence=point.height - occam,
        reached=bool(reached),
        covariance=covariance * rates * rates[:, None],
        prior_sigmas=widths * rates,
        at_limit=landscape.trainable & ~landscape.step(point, np.inf)[1],
        disagreement=float(disagreement),
        value_count=landscape.model.log_likelihood.value_count,
        one_sigma_values=one_sigma_values,
    )
