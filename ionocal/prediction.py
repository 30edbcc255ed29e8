"""Predicted ΔTEC, and the axes that it lies on."""

from dataclasses import dataclass

from ionocal.model import Model
from ionocal.solutions import Band, Directions, Floats, Mask, Stations


@dataclass(frozen=True)
class Axes:
    times_mjd_s: Floats
    stations: Stations
    directions: Directions
    frequency_hz: float

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.times_mjd_s), len(self.stations), len(self.directions)


@dataclass(frozen=True)
class Prediction:
    """Arrays are (time, station, direction), relative to the reference; NaN where unknown."""

    axes: Axes
    mean_mtecu: Floats
    sigma_mtecu: Floats
    reference: str
    model: Model
    input_axes: Axes
    outliers: Mask  # on the input's axes
    phase_rad: Floats | None = None  # (time, station): the input's terms that are not TEC
    clock_s: Floats | None = None
    spectrum_rad: Floats | None = None  # (time, channel, polarisation, station)
    band: Band | None = None


@dataclass(frozen=True)
class Phases:
    """One direction's phases, before and after `refine`."""

    direction: str
    times_mjd_s: Floats
    frequencies_hz: Floats
    stations: tuple[str, ...]
    reference: int
    given_rad: Floats  # (time, freq, station)
    refined_rad: Floats
