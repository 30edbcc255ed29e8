"""What real instruments, sky models and solvers make of a true ionosphere."""

from dataclasses import dataclass

import numpy as np

from ionocal.physics.scene import Scene
from ionocal.physics.units import RAD_HZ_PER_MTECU, wrap, wrap_mtecu
from ionocal.solutions import Floats

_LONG_JUMP_S = 3600.0
_JUNK_MTECU = 200.0
_BURST_RATIO = 5.0
_RIPPLES = 3
_FOR_PHASES = (
    "bandpass_rad",
    "delay_ns",
    "flagged_channels",
    "channel_noise_rad",
    "beam_error",
    "faraday_rad",
    "amplitude_slots",
    "tec_blocks",
)


@dataclass(frozen=True)
class Effects:
    """What real solvers do to their solutions."""

    noise_spread: float = 1.0  # the noisiest facet over the quietest; its root for stations
    remove_station_mean: bool = False  # as an earlier direction-independent solve does
    clock_mtecu: float = 0.0
    unreferenced: bool = False
    flags: float = 0.0  # shares of the values
    jumps: float = 0.0
    long_jumps: int = 0  # counts
    bad_facets: int = 0
    bad_stations: int = 0
    dead_stations: int = 0
    repeat: int = 1  # every third facet has one solution, their average, for so many slots
    tie_core_km: float = 0.0
    tie_scatter_mtecu: float = 0.0  # what is left between tied stations
    tie_slots: int = 0  # a second solve frees the tied stations, on their average over so many
    astrometry_arcsec: float = 0.0  # of each calibrator, on each axis
    bursts: float = 0.0  # the share of slots that are five times noisier
    reset_facets: int = 0
    # Only in phases.
    bandpass_rad: float = 0.0
    delay_ns: float = 0.0
    flagged_channels: float = 0.0  # a share of each slot's
    dropouts: int = 0  # times that a station is flagged for a slot
    channel_noise_rad: float = 0.0  # in each channel, as a faint calibrator has it
    beam_error: float = 0.0  # a station's constant gain error at the edge of the field
    faraday_rad: float = 0.0  # rms rotation at the band's centre; it makes four polarisations
    amplitude_slots: int = 0  # amplitudes on their own grid: so many slots, and the whole band
    tec_blocks: int = 0  # a joint solve of TEC and phase, in so many blocks of channels

    @property
    def needs_phases(self) -> bool:
        return any(getattr(self, name) for name in _FOR_PHASES)


class Solver:
    """Arrays are (slot, station, facet)."""

    def __init__(
        self,
        effects: Effects,
        scene: Scene,
        shape: tuple[int, int, int],
        interval_s: float,
        frequency_hz: float,
        seed: int,
    ) -> None:
        self.effects, self.scene, self.frequency_hz = effects, scene, frequency_hz
        self.seed = seed
        self.rng = rng = np.random.default_rng([seed, 2])
        slots, stations, self.facets = shape
        self.noise_factors = effects.noise_spread ** np.add.outer(
            rng.uniform(-0.25, 0.25, stations), rng.uniform(-0.5, 0.5, self.facets)
        )
        self.clocks_mtecu = effects.clock_mtecu * rng.standard_normal((stations, 1))
        victims = 1 + rng.permutation(stations - 1)
        self.dead, self.bad_stations = np.split(victims, [effects.dead_stations])
        self.bad_stations = self.bad_stations[: effects.bad_stations]
        self.bad_facets, self.reset = np.split(rng.permutation(self.facets), [effects.bad_facets])
        self.reset = self.reset[: effects.reset_facets]
        self.jump_slots = min(slots, round(_LONG_JUMP_S / interval_s))
        ends = [slots - self.jump_slots + 1, stations, self.facets]
        self.long_jumps = rng.integers([0, 1, 0], ends, (effects.long_jumps, 3))
        self.tied = scene.distance_km < effects.tie_core_km
        # These have a generator of their own, so that they leave the other draws as they are.
        self.extra = extra = np.random.default_rng([seed, 3])
        self.offsets_arcsec = effects.astrometry_arcsec * extra.standard_normal((self.facets, 2))
        self.slot_noise_factors = np.where(extra.random(slots) < effects.bursts, _BURST_RATIO, 1)
        self.delays_s = 1e-9 * effects.delay_ns * extra.standard_normal(stations)
        self.ripples = (
            extra.standard_normal((2, _RIPPLES, 2, stations)) * effects.bandpass_rad / _RIPPLES**0.5
        )

        gaps = np.random.default_rng([seed, 4])
        self.dropouts = gaps.integers([0, 1], [slots, stations], (effects.dropouts, 2))

    @property
    def period(self) -> int:
        """Runs of so many slots are solved together."""
        return int(np.lcm(self.effects.repeat, max(self.effects.tie_slots, 1)))

    def solve(
        self, first_slot: int, tec_mtecu: Floats, sigma_mtecu: Floats, vectors: Floats
    ) -> tuple[Floats, Floats]:
        """Return the solutions for one period, and the truth towards the further directions."""
        effects, facets = self.effects, self.facets
        if effects.remove_station_mean:
            tec_mtecu = tec_mtecu - tec_mtecu[..., :facets].mean(axis=2, keepdims=True)
        tec_mtecu = tec_mtecu + self.clocks_mtecu
        shifts = self.scene.shifts_mtecu(vectors[:, :facets], self.frequency_hz, pooled=False)
        values = tec_mtecu[..., :facets] + np.sum(shifts * self.offsets_arcsec, axis=-1)
        values[..., ::3] = _averaged(values[..., ::3], effects.repeat)
        for index, slot in enumerate(values):
            slot += self._errors(first_slot + index, sigma_mtecu)
        if self.tied.any():
            tied_mtecu = values[:, self.tied]
            middle = tied_mtecu.mean(axis=1, keepdims=True)
            freed = _averaged(tied_mtecu - middle, effects.tie_slots) if effects.tie_slots else 0
            values[:, self.tied] = (
                middle
                + freed
                + effects.tie_scatter_mtecu * self.extra.standard_normal(tied_mtecu.shape)
            )
        values -= 0 if effects.unreferenced else values[:, :1].copy()
        values[..., ::3] = values[np.arange(len(values)) // effects.repeat * effects.repeat][
            ..., ::3
        ]
        values[self.rng.random(values.shape) < effects.flags] = np.nan
        for slot, station in self.dropouts - [first_slot, 0]:
            values[np.arange(len(values)) == slot, station] = np.nan
        values[:, self.dead] = values[..., self.reset] = 0
        return values, (tec_mtecu - tec_mtecu[:, :1])[..., facets:]

    def instrument_rad(self, frequencies_hz: Floats) -> Floats:
        """Return the (freq, pol, station) phases of the instrument, less the first station's."""
        turns = np.outer(np.linspace(0, np.pi, len(frequencies_hz)), 1 + np.arange(_RIPPLES))
        found = np.einsum("cfr,crps->fps", [np.cos(turns), np.sin(turns)], self.ripples)
        found += 2 * np.pi * frequencies_hz[:, None, None] * self.delays_s
        return found - found[..., :1]

    def phases_rad(self, tec_mtecu: Floats, frequencies_hz: Floats) -> Floats:
        """Return one slot's (freq, pol, station, facet) phases. Their ripple has no TEC."""
        rates = RAD_HZ_PER_MTECU / frequencies_hz
        noise = self.extra.standard_normal((len(rates), 2, *tec_mtecu.shape), np.float32)
        noise -= (
            rates[:, None, None, None]
            * np.tensordot(rates, noise.mean(axis=1), 1)
            / (rates @ rates)
        )
        noise *= 0.1 * self.noise_factors * (np.arange(len(tec_mtecu)) > 0)[:, None]
        found = (
            rates[:, None, None, None] * tec_mtecu
            + noise
            + self.instrument_rad(frequencies_hz)[..., None]
        )
        if size_rad := self.effects.channel_noise_rad:
            found += size_rad * self.noise_factors * self.extra.standard_normal(found[:, :1].shape)
        found[:, :, self.dead] = found[..., self.reset] = 0
        found[self.extra.random(len(rates)) < self.effects.flagged_channels] = np.nan
        return wrap(found)

    def _errors(self, slot: int, sigma_mtecu: Floats) -> Floats:
        effects, rng, shape = self.effects, self.rng, sigma_mtecu.shape
        wrap_size = wrap_mtecu(self.frequency_hz)
        errors = (
            rng.standard_normal(shape)
            * sigma_mtecu
            * self.noise_factors
            * self.slot_noise_factors[slot]
        )
        jumps_mtecu = wrap_size * rng.choice([-1, 1], shape)
        errors += np.where(rng.random(shape) < effects.jumps, jumps_mtecu, 0)
        for start, station, facet in self.long_jumps:
            if start <= slot < start + self.jump_slots:
                errors[station, facet] += wrap_size
        junk = rng.uniform(-_JUNK_MTECU, _JUNK_MTECU, shape)
        errors[self.bad_stations] = junk[self.bad_stations]
        errors[:, self.bad_facets] = junk[:, self.bad_facets]
        errors[0] *= effects.unreferenced  # as in the paper, the noise is that of the difference
        return errors


def _averaged(values: Floats, slots: int) -> Floats:
    runs = np.split(values, np.arange(slots, len(values), slots))
    return np.concatenate([np.broadcast_to(run.mean(axis=0), run.shape) for run in runs])
