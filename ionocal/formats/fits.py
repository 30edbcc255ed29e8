"""FITS cubes: TEC screens for a-term corrections, and the tomogram."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np
from astropy.io import fits

from ionocal import __version__
from ionocal.errors import InputError
from ionocal.formats.output import replacing
from ionocal.formats.soltab import MTECU_PER_TECU
from ionocal.solutions import Floats, Indices, Stations

_FITS_BLOCK = 2880
# EveryBeam derives a plane index from the frequency step, and it must round to 0 across the band.
_FREQUENCY_STEP_HZ = 1e10


@dataclass(frozen=True)
class ScreenGrid:
    centre_rad: Floats
    side: int
    step_rad: float

    @property
    def origin(self) -> int:
        """The pixel of the centre, counted from 0."""
        return self.side // 2


@dataclass(frozen=True)
class ScreenWriter:
    file: BinaryIO
    start: int
    stations: int
    pixels: int

    def write(self, planes: Indices, first_pixel: int, values_mtecu: Floats) -> None:
        """Write (plane, station, pixel) values, with pixels in image order."""
        for plane, screens in zip(planes, values_mtecu / MTECU_PER_TECU, strict=True):
            for station, values in enumerate(screens.astype(">f4")):
                place = (int(plane) * self.stations + station) * self.pixels + first_pixel
                self.file.seek(self.start + 4 * place)
                self.file.write(values.tobytes())


@contextmanager
def screen_writer(
    path: Path,
    grid: ScreenGrid,
    stations: Stations,
    frequency_hz: float,
    times_mjd_s: Floats,
    step_s: float,
    reference: str,
) -> Iterator[ScreenWriter]:
    """Open a cube in TECU shaped (time, 1, station, y, x), at evenly spaced times."""
    header = fits.PrimaryHDU(np.zeros((1,) * 5, np.float32)).header
    (ra, dec), step_deg = np.degrees(grid.centre_rad), np.degrees(grid.step_rad)
    axes = [
        ("RA---SIN", grid.side, grid.origin + 1, ra, -step_deg, "deg"),
        ("DEC--SIN", grid.side, grid.origin + 1, dec, step_deg, "deg"),
        ("ANTENNA", len(stations), 1, 0, 1, ""),
        ("FREQ", 1, 1, frequency_hz, _FREQUENCY_STEP_HZ, "Hz"),
        ("TIME", len(times_mjd_s), 1, times_mjd_s[0], step_s, "s"),
    ]
    _describe(header, axes, "TECU")
    header.update(EQUINOX=2000.0, RADESYS="FK5", LONPOLE=180.0, REFANT=reference)
    for index, name in enumerate(stations.names):
        header[f"ANT{index:04d}"] = name
    text = header.tostring().encode("ascii")
    size = 4 * len(times_mjd_s) * len(stations) * grid.side**2
    with replacing(path) as temporary, temporary.open("wb") as file:
        file.write(text)
        file.truncate(len(text) + size + -size % _FITS_BLOCK)
        yield ScreenWriter(file, len(text), len(stations), grid.side**2)


@dataclass(frozen=True)
class Tomogram:
    """The FED fluctuation, shaped (slot, height, north, east)."""

    times_mjd_s: Floats
    east_km: Floats
    north_km: Floats
    height_km: Floats
    mean_per_m3: Floats
    sigma_per_m3: Floats
    layer: str
    centre_itrf_km: Floats


def write_tomogram(tomogram: Tomogram, path: Path) -> None:
    cubes = [
        fits.PrimaryHDU(tomogram.mean_per_m3.astype(np.float32)),
        fits.ImageHDU(tomogram.sigma_per_m3.astype(np.float32), name="SIGMA"),
    ]
    lines = {"EAST": tomogram.east_km, "NORTH": tomogram.north_km, "HEIGHT": tomogram.height_km}
    axes = [(name, len(km), 1, km[0], km[1] - km[0], "km") for name, km in lines.items()]
    for cube in cubes:
        _describe(cube.header, [*axes, ("SLOT", len(tomogram.times_mjd_s), 1, 0, 1, "")], "m-3")
        cube.header["LAYER"] = tomogram.layer
        for axis, km in zip("XYZ", tomogram.centre_itrf_km, strict=True):
            cube.header[f"OBSGEO-{axis}"] = (km * 1e3, "[m] origin of EAST, NORTH and HEIGHT")
    column = fits.Column("TIME", "D", unit="s", array=tomogram.times_mjd_s)
    with replacing(path) as temporary:
        fits.HDUList([*cubes, fits.BinTableHDU.from_columns([column], name="TIMES")]).writeto(
            temporary
        )


def _describe(
    header: fits.Header, axes: list[tuple[str, int, int, float, float, str]], unit: str
) -> None:
    for number, (name, size, pixel, value, step, axis_unit) in enumerate(axes, 1):
        header[f"NAXIS{number}"], header[f"CTYPE{number}"] = size, name
        for key, entry in (("CRPIX", pixel), ("CRVAL", value), ("CDELT", step)):
            header[f"{key}{number}"] = float(entry)
        header[f"CUNIT{number}"] = axis_unit
    header.update(BUNIT=unit, ORIGIN=f"ionocal {__version__}")


def image_extent_deg(path: Path) -> tuple[float, float, float]:
    """Return the RA and the declination of an image's centre, and its shorter side."""
    from astropy.wcs import WCS, utils

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of cards that astropy mends
            wcs = WCS(fits.getheader(path)).celestial
        columns, rows = wcs.pixel_shape
        centre = wcs.pixel_to_world((columns - 1) / 2, (rows - 1) / 2).icrs
        width_deg = min(utils.proj_plane_pixel_scales(wcs) * (columns, rows))
    except (OSError, ValueError, TypeError, AttributeError) as error:
        raise InputError(
            f"--image {path}: is no FITS image of the sky; give RA DEC WIDTH"
        ) from error
    return float(centre.ra.deg), float(centre.dec.deg), float(width_deg)
