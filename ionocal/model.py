"""The fitted model: for each time segment, an ionosphere and the noise of the solutions."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ionocal.errors import InputError
from ionocal.solutions import Directions, Floats, Indices, Stations

KERNELS = ("eq", "m52", "m32", "m12", "kolmogorov")
LAYERS = ("shell", "flat")
NOISE_FLOOR_MTECU = 0.03
# By facet: the RA and declination in degrees, and the share, of each ray of its patch.
Patches = dict[str, tuple[tuple[float, ...], ...]]


def rounded(value: float, digits: int = 4) -> float:
    """Fitted values are rounded, so that the last bits of the input cannot steer later choices."""
    return float(f"{value:.{digits}g}")


def patches_of(facets: Directions) -> Patches:
    """Return the facets' rays as a model keeps them."""
    in_degrees = (facets.patch_rays * [180 / np.pi, 180 / np.pi, 1]).round(6)
    return {
        name: tuple(tuple(ray) for ray in rays.tolist() if ray[2])
        for name, rays in zip(facets.names, in_degrees, strict=True)
    }


def _limits(name: str) -> tuple[float, float]:
    if name in ("elongation", "wave_stretch"):
        return 1, 1e3
    by_unit = {"_m_per_s": (-1e4, 1e4), "_deg": (-720, 720), "_km": (1e-3, 1e9), "_m3": (0, 1e15)}
    return next((limits for unit, limits in by_unit.items() if name.endswith(unit)), (0, 1e9))


@dataclass(frozen=True)
class Ionosphere:
    """The prior of the free electron density (FED), and of the terms that go with it."""

    kernel: str = "kolmogorov"
    layer: str = "shell"
    height_km: float = 300.0  # of the middle of the layer
    thickness_km: float = 150.0
    hpd_km: float = 30.0  # half-peak distance of the FED correlation
    fed_sigma_per_m3: float = 3e9
    wave_hpd_km: float = 100.0  # a second, smooth scale; absent while its sigma is zero
    wave_sigma_per_m3: float = 0.0
    turbulence_sigma_per_m3: float = 0.0  # a Kolmogorov share; only stored models have one
    bulk_mtecu: float = 0.0  # size of the mean vertical TEC, which tilts the screen in a shell
    station_mtecu: float = 0.0  # station term: the part that is independent between stations
    station_10km_mtecu: float = 0.0  # and the part that grows with baseline, at 10 km
    wind_east_m_per_s: float = 0.0
    wind_north_m_per_s: float = 0.0
    timescale_s: float = 0.0  # zero: slots are independent
    wave_timescale_s: float = 0.0
    station_timescale_s: float = 0.0
    # The FED's half-peak distance along the geomagnetic field, over `hpd_km`, that across it.
    elongation: float = 1.0
    # The field in the array's frame. Where these are absent, the jobs take them from IGRF.
    field_inclination_deg: float | None = None  # downwards
    field_declination_deg: float | None = None  # from north through east
    wave_stretch: float = 1.0  # the wave is so many times longer towards this azimuth
    wave_azimuth_deg: float = 0.0
    wave_drift_east_m_per_s: float = 0.0  # of the wave, beyond the wind
    wave_drift_north_m_per_s: float = 0.0
    # Time as one more coordinate: this lag counts as a half-peak distance. Zero leaves it out.
    evolution_s: float = 0.0
    wave_evolution_s: float = 0.0

    def __post_init__(self) -> None:
        for name, choices in (("kernel", KERNELS), ("layer", LAYERS)):
            if getattr(self, name) not in choices:
                raise InputError(f"{name} is {getattr(self, name)!r}; use one of {choices}")
        for name, value in vars(self).items():
            if name in ("kernel", "layer") or (value is None and name.startswith("field")):
                continue
            least, most = _limits(name)
            if isinstance(value, str | bool) or not least <= value <= most:
                raise InputError(f"{name} is {value!r}; it must lie from {least:g} to {most:g}")
        if self.bottom_km < 0:
            raise InputError("the layer reaches below the ground; lower thickness_km")

    @property
    def bottom_km(self) -> float:
        return self.height_km - self.thickness_km / 2

    @property
    def top_km(self) -> float:
        return self.height_km + self.thickness_km / 2

    @property
    def flows(self) -> bool:
        return self.timescale_s > 0

    @property
    def wind_speed_m_per_s(self) -> float:
        return math.hypot(self.wind_east_m_per_s, self.wind_north_m_per_s)

    @property
    def wind_heading_deg(self) -> float:
        """The azimuth that the ionosphere moves towards, from north through east."""
        return math.degrees(math.atan2(self.wind_east_m_per_s, self.wind_north_m_per_s)) % 360

    def drifting(self, wind: tuple[float, float] | None, timescale_s: float | None) -> Ionosphere:
        """Return a copy with another wind (speed in m/s, heading in degrees) or time scale."""
        speed, heading_deg = wind or (self.wind_speed_m_per_s, self.wind_heading_deg)
        timescale_s = timescale_s or self.timescale_s or 1000.0
        return replace(
            self,
            wind_east_m_per_s=float(speed * np.sin(np.radians(heading_deg))),
            wind_north_m_per_s=float(speed * np.cos(np.radians(heading_deg))),
            timescale_s=timescale_s,
            wave_timescale_s=timescale_s,
            station_timescale_s=timescale_s,
        )


@dataclass(frozen=True)
class Noise:
    """In one slot, sigma = level * station factor * facet factor. Absent factors are 1."""

    level_mtecu: float
    station_factors: dict[str, float] = field(default_factory=dict)
    facet_factors: dict[str, float] = field(default_factory=dict)
    facet_persistence: dict[str, float] = field(default_factory=dict)  # correlation between slots
    bad_stations: tuple[str, ...] = ()
    bad_facets: tuple[str, ...] = ()
    follows_slots: bool = False  # whether each slot's noise is scaled to its own scatter
    # Where calibrators are, east and north of where the sky model has them, and its rms error.
    offsets_arcsec: dict[str, tuple[float, float]] = field(default_factory=dict)
    astrometry_arcsec: float = 0.0
    # The rays whose mean each solution is. A facet without any has the ray that its file lists.
    patches_deg: Patches = field(default_factory=dict)

    def sigma_mtecu(self, stations: Stations, facets: Directions) -> Floats:
        by_station = [self.station_factors.get(name, 1.0) for name in stations.names]
        by_facet = [self.facet_factors.get(name, 1.0) for name in facets.names]
        return np.maximum(self.level_mtecu * np.outer(by_station, by_facet), NOISE_FLOOR_MTECU)

    def persistence(self, facets: Directions) -> Floats:
        return np.array([self.facet_persistence.get(name, 0.0) for name in facets.names])

    def offsets(self, facets: Directions) -> Floats:
        return np.array([self.offsets_arcsec.get(name, (0.0, 0.0)) for name in facets.names])

    def located(self, facets: Directions) -> Directions:
        """Return the facets with the rays whose mean their solutions are."""
        if not self.patches_deg:
            return facets
        patches = [
            np.array(self.patches_deg[name]) * [np.pi / 180, np.pi / 180, 1]
            if name in self.patches_deg
            else listed
            for name, listed in zip(facets.names, facets.patch_rays, strict=True)
        ]
        return Directions.of_patches(facets.names, patches)

    def averaged(self, slots: float) -> Noise:
        """Return the noise of a mean over so many slots. That of 1 / slots undoes it."""
        shares = {name: p + (1 - p) / slots for name, p in self.facet_persistence.items()}
        factors = {n: self.facet_factors.get(n, 1) * (x * slots) ** 0.5 for n, x in shares.items()}
        correlations = {
            name: self.facet_persistence[name] / share for name, share in shares.items()
        }
        return replace(
            self,
            level_mtecu=rounded(self.level_mtecu / slots**0.5),
            facet_factors=self.facet_factors | {name: rounded(x) for name, x in factors.items()},
            facet_persistence={name: rounded(share) for name, share in correlations.items()},
        )

    def renamed(self, old_names: Mapping[str, str]) -> Noise:
        """Return the noise with terms only for these facets, each taken from its old name."""

        def moved(terms: dict[str, Any]) -> dict[str, Any]:
            return {new: terms[old] for new, old in old_names.items() if old in terms}

        return replace(
            self,
            facet_factors=moved(self.facet_factors),
            facet_persistence=moved(self.facet_persistence),
            bad_facets=tuple(moved(dict.fromkeys(self.bad_facets))),
            offsets_arcsec=moved(self.offsets_arcsec),
            patches_deg=moved(self.patches_deg),
        )


@dataclass(frozen=True)
class Segment:
    start_mjd_s: float
    end_mjd_s: float
    ionosphere: Ionosphere
    noise: Noise
    uncertainties: dict[str, float] = field(default_factory=dict)  # one sigma, by parameter
    unconstrained: tuple[str, ...] = ()  # parameters that mostly follow their prior
    # With flow: how many strides before and after a slot its neighbours lie.
    neighbour_strides: tuple[int, ...] = (1,)
    # Ionospheres one sigma to either side, where the difference matters to the prediction.
    alternatives: tuple[tuple[Ionosphere, ...], ...] = ()
    fitted_mjd_s: tuple[tuple[float, float], ...] = ()  # the spans of the slots that the fit saw


@dataclass(frozen=True)
class Model:
    segments: tuple[Segment, ...]
    log_evidence: dict[str, float] = field(default_factory=dict)  # of each candidate, minus best
    abandoned: tuple[str, ...] = ()  # candidates whose search was given up, far behind the best
    # RA and declination of the facets that the noise names. Models before 0.3 lack them.
    facets_deg: dict[str, tuple[float, float]] = field(default_factory=dict)

    def segment_indices(self, times_mjd_s: Floats) -> Indices:
        """Return the segment that holds each time, or else the nearest one."""
        ends = np.array([segment.end_mjd_s for segment in self.segments[:-1]])
        starts = np.array([segment.start_mjd_s for segment in self.segments[1:]])
        return np.searchsorted((ends + starts) / 2, times_mjd_s)

    def at(self, time_mjd_s: float) -> Segment:
        return self.segments[self.segment_indices(np.array([time_mjd_s]))[0]]

    def with_noise(self, level_mtecu: float) -> Model:
        """Return a copy with one noise level for all stations and facets."""
        if not 0 <= level_mtecu < 1e9:
            raise InputError(f"the noise is {level_mtecu}; give a number of mTECU from 0")
        uniform: dict[str, Any] = {"station_factors": {}, "facet_factors": {}}
        return self.changed(
            "noise",
            lambda each: replace(
                each.noise, level_mtecu=level_mtecu, follows_slots=False, **uniform
            ),
        )

    def with_patches(self, patches_deg: Patches) -> Model:
        """Return a copy in which these facets' solutions are means over these rays."""
        return self.changed(
            "noise", lambda x: replace(x.noise, patches_deg=x.noise.patches_deg | patches_deg)
        )

    def averaged(self, slots: float) -> Model:
        """Return the model of means over so many slots."""
        return self if slots == 1 else self.changed("noise", lambda x: x.noise.averaged(slots))

    def without_flow(self) -> Model:
        def still(ionosphere: Ionosphere) -> Ionosphere:
            return replace(ionosphere, timescale_s=0.0)

        model = self.changed("ionosphere", lambda each: still(each.ionosphere))
        return model.changed(
            "alternatives",
            lambda each: tuple(tuple(map(still, group)) for group in each.alternatives),
        )

    def changed(self, name: str, value: Callable[[Segment], Any]) -> Model:
        """Return a copy with a new value for one field of every segment."""
        segments = (replace(each, **{name: value(each)}) for each in self.segments)
        return replace(self, segments=tuple(segments))


PRESETS = {
    "dawn": Ionosphere(
        kernel="m32",
        layer="flat",
        height_km=250.0,
        thickness_km=100.0,
        hpd_km=15.0,
        fed_sigma_per_m3=6e9,
    ),
    "dusk": Ionosphere(
        kernel="eq",
        layer="flat",
        height_km=350.0,
        thickness_km=200.0,
        hpd_km=15.0,
        fed_sigma_per_m3=3e9,
    ),
    "turbulent": Ionosphere(
        kernel="kolmogorov",
        layer="shell",
        height_km=300.0,
        thickness_km=150.0,
        hpd_km=10.0,
        fed_sigma_per_m3=3e9,
        wave_hpd_km=70.0,
        wave_sigma_per_m3=8e9,
        bulk_mtecu=1e4,
    ),
}


def preset_model(name: str) -> Model:
    if name not in PRESETS:
        raise InputError(f"there is no preset {name!r}; use one of {', '.join(PRESETS)}")
    return Model((Segment(0.0, 0.0, PRESETS[name], Noise(1.0)),))
