"""Persistent direction-dependent errors beyond the ionosphere: of the beam and the sky model.

In each group of modes, the residuals of the core, remote or international stations are a field that
is smooth over the sky, plus a part that only one calibrator has, plus noise. The smooth field goes
to every facet, and the second part stays with its calibrator. Noise is what differs from one solve
to the next.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.linalg import eigh

from ionocal.measurements import robust
from ionocal.physics import jones
from ionocal.physics.sky import separations_rad
from ionocal.refining.modes import Modes, mix, real_share
from ionocal.refining.station_gains import StationGains
from ionocal.solutions import Complexes, Floats, Indices, Mask

_LENGTHS_RADII = (0.6, 1.5)  # of the smooth field's kernel, in radii of the field
_RATIOS = np.geomspace(1e-2, 1e6, 33)  # tried, of the field's variance over the calibrators' own
_STEPS = 3  # with more, a few calibrators' variances fall to zero and take the field for themselves
_LEAST_GAIN = 8.0  # in log likelihood, for a group of modes to have a smooth field
# Sources that the sky model lacks leave phases that last, but are no gains. Like noise, they are
# larger at a faint calibrator: up to this share of its noise's variance, in any group of modes.
_CONFUSION_SHARE = 0.1
_WHITE_RATIO = 1.5
_ROUNDING = 1e-3  # so little noise beside that of TEC is the file's precision
_NEGLIGIBLE_POWER = 1e-10  # the rounding of single precision


@dataclass(frozen=True)
class _Field:
    """A Gaussian process over the sky with a free level, beside independent variances."""

    variance: float
    length_rad: float
    independent: Floats  # by calibrator
    precision: Floats  # of the calibrators' values, with the level marginalised
    level_weights: Floats
    log_likelihood: float  # for each sample

    def weights(self, separation_rad: Floats) -> Floats:
        """Return the (calibrator, target) weights of ordinary kriging."""
        cross = self.variance * _kernel(separation_rad, self.length_rad)
        return self.precision @ cross + self.level_weights[:, None]


@dataclass(frozen=True)
class _Start:
    """A first guess at a field."""

    variance: float
    length_rad: float
    independent: Floats
    gain: float  # in log likelihood for each sample, over no field at all


@dataclass(frozen=True)
class _ModeGroup:
    """The real or the imaginary parts of some modes, for one group of stations."""

    in_time: slice
    in_frequency: slice
    stations: Indices
    facets: Indices  # those that have values
    is_phase: bool
    field: _Field | None
    calibrator_share: Floats  # by facet: how much of what the field leaves is no noise


@dataclass(frozen=True)
class FacetGains:
    """Its results are logarithms of gains, as (time, freq, pol, station, direction)."""

    modes: Modes
    coefficients: Complexes
    calibrators_rad: Floats
    mode_groups: list[_ModeGroup]  # those that have a smooth field
    private: Complexes | None  # by calibrator: the share of its values that stays with it
    noise_rad2: Floats  # (amplitude or phase, station, facet): of one channel

    @classmethod
    def fit(
        cls,
        stations: StationGains,
        solves: Indices,
        station_groups: Sequence[Mask],
        calibrators_rad: Floats,
        modes: Modes,
    ) -> FacetGains:
        """Fit the residuals. `solves` numbers the (time, station, facet) values that are one."""
        coefficients = modes.analyse(stations.residuals)
        holding = _holding_factors(solves, modes)
        solved = stations.known.any(axis=(0, 1, 2))
        variance = np.where(solved, 1 / stations.weights, np.nan)
        scales = np.sqrt(robust.median(variance, axis=1)).astype(np.float32)
        mode_groups: list[_ModeGroup] = []
        parts = (np.real, stations.has_amplitude.any(axis=(0, 1, 2))), (np.imag, solved)
        for among, (part, cells) in product(station_groups, parts):
            members = np.flatnonzero(among & cells.any(axis=1))
            facets = np.flatnonzero(cells[members].any(axis=0))
            values = part(coefficients.take(members, axis=3)).take(facets, axis=4)
            if len(facets) > 1 and np.mean(values**2) > _NEGLIGIBLE_POWER:
                fitter = _FieldFitter(modes, members, facets, calibrators_rad[facets])
                factors = holding[:, members].mean(axis=1)[:, facets]
                mode_groups += fitter.mode_groups(
                    values / scales[members], factors, part is np.imag
                )
        diagonal = jones.diagonal(coefficients)
        noise_rad2 = np.array(
            [_noise_rad2(x, holding, stations.known, modes) for x in (diagonal.real, diagonal.imag)]
        )
        private = _private(coefficients, mode_groups, modes)
        smooth = [group for group in mode_groups if group.field]
        return cls(modes, coefficients, calibrators_rad, smooth, private, noise_rad2)

    def towards(
        self, targets_rad: Floats, calibrator_index: Indices
    ) -> Callable[[Indices], Complexes | None]:
        """Return a function from slots to the logarithms of the gains towards these targets.

        `calibrator_index` is the calibrator whose errors each target keeps, or -1. The function
        returns None where there is nothing to add.
        """
        separation_rad = separations_rad(self.calibrators_rad, targets_rad)

        def weights(group: _ModeGroup) -> Floats:
            assert group.field
            kept = group.calibrator_share @ np.equal.outer(group.facets, calibrator_index)
            return (group.field.weights(separation_rad[group.facets]) * (1 - kept)).astype(
                np.float32
            )

        def gains(slots: Indices) -> Complexes | None:
            found = self._combined(slots, matrices)
            if self.private is None or not len(targets := np.flatnonzero(calibrator_index >= 0)):
                return found
            if found is None:
                found = np.zeros(
                    (len(slots), *self.private.shape[1:4], len(calibrator_index)), np.complex64
                )
            found[..., targets] += self.private[slots].take(calibrator_index[targets], axis=4)
            return found

        matrices = list(map(weights, self.mode_groups))
        return gains

    def held_out(self, slots: Indices) -> Complexes | None:
        """Return what the other calibrators predict for each one."""

        def weights(group: _ModeGroup) -> Floats:
            mine = np.equal.outer(group.facets, np.arange(len(self.calibrators_rad)))
            assert group.field
            precision = group.field.precision
            return (np.eye(len(precision)) - precision / np.diag(precision)) @ mine

        return self._combined(
            slots, [weights(group).astype(np.float32) for group in self.mode_groups]
        )

    def _combined(self, slots: Indices, matrices: Sequence[Floats]) -> Complexes | None:
        """Return the sum over groups of modes, each times its (calibrator, target) matrix.

        The result is None if all the matrices are zero.
        """
        pairs = [pair for pair in zip(self.mode_groups, matrices, strict=True) if pair[1].any()]
        if not pairs:
            return None
        count = max(group.in_frequency.stop for group, _ in pairs)
        shape = (len(slots), count, *self.coefficients.shape[2:4], matrices[0].shape[1])
        total = np.zeros(shape, np.complex64)
        for group, matrix in pairs:
            part = np.imag if group.is_phase else np.real
            values = part(self.coefficients)[group.in_time, group.in_frequency]
            values = values[:, :, :, group.stations][..., group.facets]
            values = np.tensordot(self.modes.in_time[slots, group.in_time], values, 1)
            part(total)[:, group.in_frequency, :, group.stations] += np.tensordot(values, matrix, 1)
        return mix(self.modes.in_frequency[:, :count], total, axis=1)


def _private(
    coefficients: Complexes, mode_groups: Sequence[_ModeGroup], modes: Modes
) -> Complexes | None:
    """Return the part of each calibrator's values that it keeps; None if that is nothing."""
    if not any(group.calibrator_share.any() for group in mode_groups):
        return None
    shares = np.zeros((2, *coefficients.shape[:2], 1, *coefficients.shape[3:]), np.float32)
    for group in mode_groups:
        of_group = shares[int(group.is_phase), group.in_time, group.in_frequency]
        of_group[..., group.stations[:, None], group.facets] = group.calibrator_share
    return modes.synthesise(jones.by_part(coefficients, *shares))


@dataclass(frozen=True)
class _FieldFitter:
    modes: Modes
    stations: Indices
    facets: Indices
    calibrators_rad: Floats

    def mode_groups(
        self, coefficients: Floats, holding: Floats, is_phase: bool
    ) -> Iterator[_ModeGroup]:
        """Yield the groups of modes that hold a smooth field, or anything above the noise.

        `holding` is the (time mode, facet) factor on the noise, from solutions that span several
        slots.
        """
        time_groups, frequency_groups = self.modes.time_groups, self.modes.frequency_groups
        separation_rad = separations_rad(self.calibrators_rad, self.calibrators_rad)
        fields, samples = {}, {}  # by the numbers t and f of the groups in time and frequency
        for t, f in product(range(len(time_groups)), range(len(frequency_groups))):
            values = coefficients[time_groups[t], frequency_groups[f]]
            # The polarisations are often copies, or nearly so.
            samples[t, f] = values[:, :, 0, :, 0].size
            values = values.reshape(-1, values.shape[-1])
            observed = (values.T @ values).astype(float) / len(values)
            fields[t, f] = _fit_field(observed, samples[t, f], separation_rad)
        last_t = len(time_groups) - 1
        last_f = len(frequency_groups) - 1
        factors = np.array([holding[group].mean(axis=0) for group in time_groups])
        widths = [group.stop - group.start for group in frequency_groups]
        by_freq = [fields[last_t, f].independent for f in range(len(widths))]
        scatter = np.average(by_freq, axis=0, weights=widths)
        # Where the channels' noise is independent, the smoothest shape has no more than the others.
        white = by_freq[0]
        if self.modes.shows_noise_in_frequency:
            is_white = by_freq[-1] > np.maximum(by_freq[-2] / _WHITE_RATIO, _ROUNDING * white)
            white = np.where(is_white, _WHITE_RATIO * by_freq[-2], white)
            scatter = np.average([np.minimum(white, by_freq[0]), *by_freq[1:]], 0, widths)
        cells = coefficients[:, :, 0, :, 0].size
        for (t, f), field in fields.items():
            noise = np.zeros(len(self.facets))
            if self.modes.shows_noise_in_time:
                noise = fields[last_t, f].independent * _ratio(factors[t], factors[-1])
                if f == 0:
                    noise *= np.minimum(white / by_freq[0], 1)
                noise += is_phase * _CONFUSION_SHARE * scatter * cells / samples[t, f]
            if self.modes.shows_noise_in_frequency:
                noise = np.maximum(noise, fields[t, last_f].independent)
            share = real_share(field.independent, noise, samples[t, f])
            if field.variance or share.any():
                yield _ModeGroup(
                    in_time=time_groups[t],
                    in_frequency=frequency_groups[f],
                    stations=self.stations,
                    facets=self.facets,
                    is_phase=is_phase,
                    field=field if field.variance else None,
                    calibrator_share=share,
                )


def _kernel(separation_rad: Floats, length_rad: float) -> Floats:
    """Return a Gaussian: a station's beam has no detail finer than its aperture allows."""
    return np.exp(-((separation_rad / length_rad) ** 2) / 2)


def _fit_field(observed: Floats, samples: int, separation_rad: Floats) -> _Field:
    """Return the likeliest field for a (calibrator, calibrator) covariance of so many samples."""
    radius_rad = separation_rad.max() / 2 + 1e-9
    typical = np.median(np.diag(observed)) + _NEGLIGIBLE_POWER
    independent = np.maximum(np.diag(observed), typical)
    plain = _likeliest(observed, separation_rad, _Start(0.0, radius_rad, independent, 0.0))
    if len(observed) < 4:
        return plain
    starts = (
        _start(observed, separation_rad, radii * radius_rad, independent)
        for radii in _LENGTHS_RADII
    )
    start = max(starts, key=lambda each: each.gain)
    if samples * start.gain < _LEAST_GAIN / 2:
        return plain
    best = _likeliest(observed, separation_rad, start)
    return best if samples * (best.log_likelihood - plain.log_likelihood) > _LEAST_GAIN else plain


def _start(
    observed: Floats, separation_rad: Floats, length_rad: float, independent: Floats
) -> _Start:
    """Return the likeliest field beside the calibrators' own variances, which keep their ratios."""
    # Differences between calibrators are free of the level, and these are independent too.
    differences = np.diff(np.eye(len(independent)), axis=1)
    kernel = differences.T @ _kernel(separation_rad, length_rad) @ differences
    strengths, modes = eigh(kernel * independent.min(), differences.T * independent @ differences)
    modes = differences @ modes
    powers = np.sum(modes * (observed @ modes), axis=0).clip(0) + 1e-12
    variances = 1 + np.outer(_RATIOS, strengths.clip(0))
    scales = np.mean(powers / variances, axis=1)
    gains = -(np.log(variances).sum(axis=1) + len(powers) * np.log(scales / powers.mean())) / 2
    best = np.argmax(gains)
    variance = _RATIOS[best] * scales[best] * independent.min()
    return _Start(variance, length_rad, scales[best] * independent, gains[best])


def _likeliest(observed: Floats, separation_rad: Floats, start: _Start) -> _Field:
    """Climb the restricted likelihood by fixed-point steps."""
    length_rad = start.length_rad
    kernel = _kernel(separation_rad, length_rad)
    floor = 1e-4 * np.median(np.diag(observed)) + _NEGLIGIBLE_POWER
    variance = start.variance
    independent = np.maximum(start.independent, floor)
    for step in range(_STEPS + 1):
        covariance = variance * kernel + np.diag(independent)
        inverse = np.linalg.inv(covariance)
        sums = inverse.sum(axis=0)
        precision = inverse - np.outer(sums, sums) / sums.sum()
        if step == _STEPS:
            break
        misfit = precision @ observed @ precision
        independent = np.maximum(independent * np.diag(misfit) / np.diag(precision), floor)
        variance *= max(np.sum(misfit * kernel), 0) / (np.sum(precision * kernel) + 1e-30)
    determinant = np.linalg.slogdet(covariance)[1] + np.log(sums.sum())
    log_likelihood = -(determinant + np.sum(precision * observed)) / 2
    return _Field(
        variance=variance,
        length_rad=length_rad,
        independent=independent,
        precision=precision,
        level_weights=sums / sums.sum(),
        log_likelihood=log_likelihood,
    )


def _holding_factors(solves: Indices, modes: Modes) -> Floats:
    """Return (time mode, station, facet): the noise power, if each solve has a variance of 1."""
    if np.all(solves[1:] != solves[:-1]):
        return np.ones(solves.shape, np.float32)
    same = (solves[:, None] == solves).astype(np.float32)
    return np.einsum("tm,um,tusk->msk", modes.in_time, modes.in_time, same, optimize=True)


def _ratio(factors: Floats, roughest: Floats) -> Floats:
    """Return the noise in some modes over that in the roughest; 0 if one solve spans all slots."""
    return np.where(roughest > 1e-3, factors / np.maximum(roughest, 1e-3), 0)


def _noise_rad2(coefficients: Floats, holding: Floats, known: Mask, modes: Modes) -> Floats:
    """Return the (station, facet) variance of single values, from their roughest modes."""
    fast = modes.time_groups[-1]
    rough = modes.frequency_groups[-1]
    noise = np.mean(coefficients[:, rough] ** 2, axis=(0, 1, 2))
    if modes.shows_noise_in_time:
        per_solve = _ratio(np.ones(noise.shape), holding[fast].mean(axis=0))
        noise = np.maximum(noise, np.mean(coefficients[fast] ** 2, axis=(0, 1, 2)) * per_solve)
    return noise / np.maximum(known.mean(axis=(0, 1, 2)), 1e-3)
