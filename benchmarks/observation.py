"""A simulated observation as a Measurement Set, and WSClean's images of it."""

import subprocess
import time
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from casacore import tables

from ionocal.formats.angles import format_position
from ionocal.formats.prediction_file import MEAN, tec_table
from ionocal.formats.writer import h5parm_writer
from ionocal.jobs.simulate import layout, simulate_slots
from ionocal.physics import sky
from ionocal.prediction import Axes
from ionocal.solutions import Directions, Solutions
from tests.measurement_set import casacore_environment, dp3, make_measurement_set

FLUX_ERROR, POSITION_ERROR_ARCSEC = 0.05, 0.3  # of the sky model


@dataclass(frozen=True)
class Observation:
    """Calibrators, and faint sources between them that the sky model lacks."""

    folder: Path
    calibrators: Directions
    faint: Directions
    truth: Solutions  # towards both
    fluxes_jy: np.ndarray
    centre: np.ndarray  # of the phases, and of the images

    @classmethod
    def draw(cls, folder, setup, calibrators_jy, faint_jy, places_rad=None, error_scale=1.0):
        """Write the true TEC, the true sky, and the sky model that a solver gets.

        The sources lie at these places, calibrators first, or else as `simulate` has them.
        """
        both, rng = layout(setup), np.random.default_rng(setup.seed)
        centre = centre_of(setup)
        if places_rad is not None:
            parts = np.split(places_rad, [setup.calibrators])
            both = [
                replace(axes, directions=replace(axes.directions, radec_rad=own))
                for axes, own in zip(both, parts, strict=True)
            ]
        bright, faint = (axes.directions for axes in both)
        faint = replace(faint, names=tuple(f"[{name}]" for name in faint.names))
        tec_mtecu = np.array([np.hstack(slot) for slot in simulate_slots(setup, *both)])
        truth = Solutions(both[0].times_mjd_s, setup.stations, bright + faint, tec_mtecu, 144e6)
        fluxes_jy = np.r_[calibrators_jy, np.broadcast_to(faint_jy, len(faint))]
        made = cls(folder, bright, faint, truth, fluxes_jy, centre)
        axes = Axes(truth.times_mjd_s, truth.stations, truth.directions, truth.frequency_hz)
        with h5parm_writer(folder / "truth.h5", {MEAN: tec_table(axes)}, {}) as written:
            written[MEAN].write(np.arange(len(tec_mtecu)), tec_mtecu)
        write_sky(folder / "all.skymodel", truth.directions, made.fluxes_jy)
        write_sky(folder / "even.skymodel", truth.directions, np.ones(len(truth.directions)))
        errors = np.radians(error_scale * POSITION_ERROR_ARCSEC / 3600) * rng.standard_normal(
            (len(bright), 2)
        )
        believed = sky.from_lm(sky.to_lm(bright.radec_rad, made.centre) + errors, made.centre)
        believed_jy = calibrators_jy * rng.normal(1, error_scale * FLUX_ERROR, len(bright))
        write_sky(folder / "model.skymodel", replace(bright, radec_rad=believed), believed_jy)
        return made

    def observe(self, name, band_hz, noise_jy, sky_model="all.skymodel", seed=0):
        """Write a Measurement Set of the whole sky, seen through the ionosphere by DP3."""
        truth, path = self.truth, self.folder / name
        slot_s = np.diff(truth.times_mjd_s).min()
        make_measurement_set(path, truth.stations, truth.times_mjd_s, self.centre, band_hz, slot_s)
        parset = f"msin={name} msout=. steps=[p] p.type=h5parmpredict p.sourcedb={sky_model}"
        dp3(
            self.folder,
            *parset.split(),
            "p.applycal.parmdb=truth.h5",
            "p.applycal.correction=tec000",
        )
        with tables.table(str(path), readonly=False, ack=False) as table:
            data = table.getcol("DATA")
            noise = np.random.default_rng(int(band_hz[0]) + seed).normal(
                0, noise_jy, (2, *data.shape)
            )
            table.putcol("DATA", data + noise[0] + 1j * noise[1])

    def solve(self, ms, sky_model, output, *options):
        """Let DP3 find scalar phases towards the model's patches."""
        parset = (
            f"msin={ms} msout= steps=[s] s.type=ddecal s.mode=scalarphase s.sourcedb={sky_model} "
            f"s.solveralgorithm=directioniterative s.maxiter=150 s.stepsize=0.2 s.h5parm={output}"
        )
        dp3(self.folder, *parset.split(), *options)

    def run(self, *command, **environment):
        """Run another program in the folder, and return the seconds that it took."""
        start, log = time.perf_counter(), self.folder / "last.log"
        with log.open("w") as output:
            done = subprocess.run(
                list(map(str, command)),
                cwd=self.folder,
                env=casacore_environment(self.folder) | environment,
                stdout=output,
                stderr=output,
            )
        if done.returncode:
            raise SystemExit(f"{command} failed:\n{log.read_text()[-3000:]}")
        return time.perf_counter() - start

    def read_image(self, name):
        """Return an image, and the pixels of the calibrators and of the faint sources in it."""
        values, header = fits.getdata(self.folder / name, header=True)
        wcs = WCS(header, fix=False).celestial
        pixels = [
            wcs.wcs_world2pix(np.degrees(each.radec_rad), 0).round().astype(int)
            for each in (self.calibrators, self.faint)
        ]
        return values[0, 0], *pixels


def centre_of(setup):
    return sky.field_centre(np.vstack([axes.directions.radec_rad for axes in layout(setup)]))


def write_sky(path, directions, fluxes_jy):
    lines = [
        "FORMAT = Name, Type, Patch, Ra, Dec, I, Q, U, V, ReferenceFrequency='144e6', "
        "SpectralIndex='[0.0]', MajorAxis, MinorAxis, Orientation",
        "",
    ]
    places = [", ".join(format_position(*radec_rad)) for radec_rad in directions.radec_rad]
    patches = directions.bare_names
    lines += [f", , {patch}, {place}" for patch, place in zip(patches, places, strict=True)]
    lines += [
        f"s_{patch}, POINT, {patch}, {place}, {flux:.4f}, 0, 0, 0, 144e6, [0.0], 0, 0, 0"
        for patch, place, flux in zip(patches, places, fluxes_jy, strict=True)
    ]
    path.write_text("\n".join(lines) + "\n")


def peaks(values, pixels):
    return np.array([values[y - 1 : y + 2, x - 1 : x + 2].max() for x, y in pixels])
