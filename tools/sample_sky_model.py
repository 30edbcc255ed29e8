"""Print a sky model for simulated solutions: a calibrator in each patch, and faint sources around.

Usage: python tools/sample_sky_model.py SOLUTIONS.h5
"""

import sys

import numpy as np

import ionocal
from ionocal.formats.angles import format_position
from ionocal.physics import sky

FAINT = 100

if __name__ == "__main__":
    calibrators, rng = ionocal.read_directions(sys.argv[1]), np.random.default_rng(0)
    bright_rad = calibrators.radec_rad
    area, turn = rng.uniform(size=(2, FAINT))
    offsets = sky.field_radius_rad(bright_rad) * np.sqrt(area) * np.exp(2j * np.pi * turn)
    faint_rad = sky.from_lm(np.c_[offsets.real, offsets.imag], sky.field_centre(bright_rad))
    places_rad = np.vstack([bright_rad, faint_rad])
    fluxes_jy = np.r_[np.geomspace(4, 1, len(bright_rad)), np.geomspace(0.1, 0.02, FAINT)]
    print("FORMAT = Name, Type, Patch, Ra, Dec, I\n")
    for name, place_rad in zip(calibrators.bare_names, bright_rad, strict=True):
        print(f", , {name}, {', '.join(format_position(*place_rad))}")
    for number, patch in enumerate(sky.closest(places_rad, bright_rad)[0]):
        name, place = calibrators.bare_names[patch], ", ".join(format_position(*places_rad[number]))
        print(f"s{number}, POINT, {name}, {place}, {fluxes_jy[number]:.3f}")
