"""Every free parameter, as a GPflow parameter with its limits and its prior."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ionocal.fitting.tensorflow import gpflow, tf, tfp
from ionocal.solutions import Floats

_Maker = Callable[..., Any]  # from a starting value; without one, it starts at the prior's mode


def positive(mode: float, log_width: float, least: float, most: float) -> _Maker:
    prior = np.log(mode) + log_width**2, log_width
    return _maker(tfp.distributions.LogNormal, prior, mode, least, most)


def signed(width: float, most: float) -> _Maker:
    return _maker(tfp.distributions.Normal, (0.0, width), 0.0, -most, most)


def _maker(kind: Any, prior: tuple[float, float], mode: float, least: float, most: float) -> _Maker:
    def make(start: float | Floats = mode) -> Any:
        return gpflow.Parameter(
            within(start, least, most),
            transform=tfp.bijectors.Sigmoid(np.float64(least), np.float64(most)),
            prior=kind(*np.array(prior, float)),
            dtype=tf.float64,
        )

    return make


def within(value: float | Floats, least: float | Floats, most: float | Floats) -> Floats:
    """Just inside the limits, which the transform itself never reaches."""
    return np.clip(
        np.asarray(value, float), least + 1e-9 * np.abs(least), most - 1e-9 * np.abs(most)
    )


PARAMETERS = {
    # The bottom is free, not the middle, to keep the layer off the ground.
    "bottom_km": positive(220, 0.5, 20, 2000),
    "thickness_km": positive(130, 1.0, 0.5, 1500),
    "hpd_km": positive(25, 1.5, 0.5, 3000),
    # Thickness and FED sigma are nearly degenerate, so their product is free instead of sigma.
    "column_mtecu": positive(60, 3, 1e-2, 1e5),
    "bulk_mtecu": positive(5e3, 2, 1, 3e5),
    "wave_hpd_km": positive(80, 0.8, 10, 1000),
    "wave_column_mtecu": positive(100, 2.5, 1e-2, 1e5),
    "elongation": positive(4, 1.2, 1, 60),
    "wave_stretch": positive(2, 1.0, 1, 30),
    "wave_azimuth_deg": signed(180, 700),
    "station_mtecu": positive(3, 4, 1e-4, 1e6),
    "station_10km_mtecu": positive(3, 4, 1e-4, 1e5),
    "wind_east_m_per_s": signed(210, 2000),
    "wind_north_m_per_s": signed(210, 2000),
    "timescale_s": positive(600, 2.5, 1, 1e6),
    "wave_timescale_s": positive(600, 2.5, 1, 1e6),
    "station_timescale_s": positive(600, 3, 1, 1e7),
    "evolution_s": positive(1000, 2, 5, 1e7),
    "wave_evolution_s": positive(1500, 2, 5, 1e7),
    "wave_drift_east_m_per_s": signed(150, 2000),
    "wave_drift_north_m_per_s": signed(150, 2000),
    "astrometry_arcsec": positive(0.2, 2, 1e-3, 100),
    # Factors on the noise that was learned beforehand: for each station or facet, and for all.
    "noise_factors": positive(1, 0.3, 0.02, 50),
    "noise_scale": positive(1, 1, 0.02, 50),
    # Of the paper's competitors.
    "sigma_mtecu": positive(20, 3, 1e-3, 1e4),
    "length_km": positive(15, 2, 1e-2, 1e4),
    "angle_deg": positive(3, 2, 1e-2, 1e3),
}
