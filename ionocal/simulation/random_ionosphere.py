"""Random ionospheres, as sums of plane waves whose ray integrals have a closed form.

Each wave drifts with the wind, and is replaced after an exponentially distributed lifetime. That
gives exactly the model's covariance in space and time, and shares no cubature with the kernel.
"""

import numpy as np

from ionocal.model import Ionosphere
from ionocal.physics.compiled import compiled, sine_of_turns
from ionocal.physics.geometry import Rays
from ionocal.physics.scales import fed_scales
from ionocal.physics.spectrum import gaussians
from ionocal.physics.terms import Bulk, StationTerm
from ionocal.physics.units import MTECU_PER_KM_PER_DENSITY
from ionocal.solutions import Floats, Indices
from ionocal.threads import in_shares

_WAVES, _LARGE_SCALE_WAVES = 8192, 1024
_FINEST_KM = 0.02
_TAIL_WIDENING = 1.3
_EARTH_RAD_PER_S = 7.3e-5
_TILE = 256


class RandomIonosphere:
    """One draw, to be sampled at ascending times while `pointings` tracks the field."""

    def __init__(
        self,
        ionosphere: Ionosphere,
        times_s: Floats,
        pointings: Floats,
        field_radius_rad: float,
        rng: np.random.Generator,
    ) -> None:
        self.ionosphere, self.rng = ionosphere, rng
        self.times_s, self.pointings, self.field_radius_rad = times_s, pointings, field_radius_rad
        self.scales = fed_scales(ionosphere)
        counts = [_LARGE_SCALE_WAVES if scale.is_wave else _WAVES for scale in self.scales]
        # The wave vector in turns per km, the phase in turns, the amplitude, and turns per second.
        self.waves = [np.zeros((count, 6)) for count in counts]
        self.deaths_s = [np.full(count, -np.inf) for count in counts]
        self.station_draw: tuple[float, Floats] | None = None

    def tec_mtecu(self, rays: Rays) -> Floats:
        """Return the TEC along simultaneous rays."""
        now_s = float(rays.time_s[0])
        for index, deaths_s in enumerate(self.deaths_s):
            self._renew(index, np.flatnonzero(deaths_s <= now_s), now_s)
        layer = self.ionosphere
        chords = rays.chords_km(layer.layer, layer.bottom_km, layer.top_km)
        waves, total = np.vstack(self.waves), np.zeros(len(rays))
        waves[:, 3] += waves[:, 5] * now_s
        in_shares(
            lambda share, shares: _sum_waves(chords, waves, share, shares, total),
            len(rays) // _TILE,
        )
        total *= np.linalg.norm(chords[3:], axis=0) * MTECU_PER_KM_PER_DENSITY
        return total + Bulk(self.ionosphere).tec_mtecu(rays)[0] + self._station_terms(rays, now_s)

    def _station_terms(self, rays: Rays, now_s: float) -> Floats:
        model = self.ionosphere
        draw = self.rng.standard_normal(len(rays.stations_km))
        if self.station_draw and model.station_timescale_s:
            kept = np.exp((self.station_draw[0] - now_s) / model.station_timescale_s)
            draw = kept * self.station_draw[1] + np.sqrt(1 - kept**2) * draw
        self.station_draw = now_s, draw
        if not (model.station_mtecu or model.station_10km_mtecu):
            return np.zeros(len(rays))
        term = StationTerm(model.station_mtecu, model.station_10km_mtecu)
        stations = np.arange(len(rays.stations_km))
        eigenvalues, vectors = np.linalg.eigh(term.between(rays, stations[:, None], stations))
        return (vectors @ (np.sqrt(np.abs(eigenvalues)) * (vectors.T @ draw)))[rays.station]

    def _renew(self, index: int, which: Indices, now_s: float) -> None:
        """Draw by importance: only waves nearly perpendicular to a ray survive its integral."""
        scale, rng, count = self.scales[index], self.rng, len(which)
        widths_hpd, weights = gaussians(scale.kernel)
        widths_km = scale["hpd"] * widths_hpd
        chances = (weights * np.minimum(widths_km, self.ionosphere.thickness_km)) ** 0.2
        chances[1:][widths_km[1:] <= _FINEST_KM] = 0
        chances /= chances.sum()
        term = rng.choice(len(chances), count, p=chances)
        radius = _TAIL_WIDENING * np.sqrt(rng.chisquare(3, count))
        weight = weights[term] / chances[term]
        weight *= _TAIL_WIDENING**3 * np.exp(radius**2 / 2 * (_TAIL_WIDENING**-2 - 1))
        wavenumber = radius / widths_km[term]

        life_s = rng.exponential(1, count) * scale["timescale"]
        self.deaths_s[index][which] = now_s + life_s
        half_life_s = np.minimum(life_s, self.times_s[-1] - now_s) / 2
        middle = np.searchsorted(self.times_s, now_s + half_life_s).clip(max=len(self.times_s) - 1)
        # The waves are drawn in the frame in which the structures are round.
        axis = self.pointings[middle] @ scale.squeeze
        shortening = np.linalg.norm(axis, axis=1)
        axis /= shortening[:, None]
        spread = self.field_radius_rad + _EARTH_RAD_PER_S * half_life_s / 2
        spread = (spread + 2 / (wavenumber * self.ionosphere.thickness_km)) / shortening
        cosine = spread * np.tan(np.arctan(1 / spread) * rng.uniform(-1, 1, count))
        weight *= np.arctan(1 / spread) * (spread**2 + cosine**2) / spread
        across = np.cross(axis, rng.standard_normal((count, 3)))
        across *= (np.sqrt(np.abs(1 - cosine**2)) / np.linalg.norm(across, axis=1))[:, None]
        vector = (across + axis * cosine[:, None]) @ scale.squeeze * wavenumber[:, None]
        frequency = -vector @ scale.velocity_km_per_s
        if scale.evolution_per_s:
            frequency += rng.standard_normal(count) / widths_hpd[term] * scale.evolution_per_s
        amplitude = scale["sigma"] * np.sqrt(2 * weight / len(self.waves[index]))
        self.waves[index][which] = np.column_stack(
            [vector / (2 * np.pi), rng.random(count), amplitude, frequency / (2 * np.pi)]
        )


@compiled
def _sum_waves(chords: Floats, waves: Floats, share: int, shares: int, total: Floats) -> None:
    """Sum plane waves along chords. A wave's mean is its value at the middle, times a sinc."""
    tile, value = np.zeros((6, _TILE)), np.zeros(_TILE)
    for start in range(share * _TILE, len(total), shares * _TILE):
        width = min(_TILE, len(total) - start)
        for j in range(width):
            for row in range(6):
                tile[row, j] = chords[row, start + j]
        value[:] = 0
        for k in range(len(waves)):
            x, y, z = waves[k, 0], waves[k, 1], waves[k, 2]
            phase, amplitude = waves[k, 3], np.float32(waves[k, 4] / (2 * np.pi))
            for j in range(_TILE):
                middle = phase + x * tile[0, j] + y * tile[1, j] + z * tile[2, j]
                half = abs(x * tile[3, j] + y * tile[4, j] + z * tile[5, j]) * 0.5 + 1e-9
                sinc = sine_of_turns(half) / np.float32(half)
                value[j] += amplitude * sine_of_turns(middle) * sinc
        for j in range(width):
            total[start + j] = value[j]
