"""A small synthetic Measurement Set, and the real DP3 to run on it."""

import os
import subprocess
import sys
from pathlib import Path

import casacore
import numpy as np
from casacore import tables

from ionocal.physics import sky
from ionocal.physics.scene import Scene
from ionocal.solutions import Directions


def make_measurement_set(path, stations, times_mjd_s, centre_rad, frequencies_hz, interval_s):
    """Every cross-correlation is an unpolarised 1 Jy source at the phase centre."""
    first, second = np.triu_indices(len(stations), 1)
    rows, channels = len(first) * len(times_mjd_s), len(frequencies_hz)
    scene = Scene.of(stations)
    axes = scene.sky(
        Directions(("u", "v", "w"), sky.to_radec(sky.tangent_axes(centre_rad))), times_mjd_s
    )
    baselines_m = 1e3 * (scene.stations_km[second] - scene.stations_km[first])
    columns = [
        tables.makearrcoldesc(name, zero, shape=[channels, 4], valuetype=kind)
        for name, zero, kind in (("DATA", 0j, "complex"), ("WEIGHT_SPECTRUM", 0.0, "float"))
    ]
    with tables.default_ms(str(path), tables.maketabdesc(columns)) as main:
        _fill(
            main,
            rows,
            TIME=np.repeat(times_mjd_s, len(first)),
            TIME_CENTROID=np.repeat(times_mjd_s, len(first)),
            INTERVAL=np.full(rows, interval_s),
            EXPOSURE=np.full(rows, interval_s),
            ANTENNA1=np.tile(first, len(times_mjd_s)),
            ANTENNA2=np.tile(second, len(times_mjd_s)),
            UVW=np.einsum("tai,bi->tba", axes, baselines_m).reshape(rows, 3),
            DATA=np.tile(np.complex64([1, 0, 0, 1]), (rows, channels, 1)),
            FLAG=np.zeros((rows, channels, 4), bool),
            WEIGHT_SPECTRUM=np.ones((rows, channels, 4), np.float32),
            WEIGHT=np.ones((rows, 4)),
            SIGMA=np.ones((rows, 4)),
        )
    widths = np.full((1, channels), frequencies_hz[1] - frequencies_hz[0])
    direction = np.reshape(centre_rad, (1, 1, 2))
    subtables = {
        "ANTENNA": {
            "NAME": list(stations.names),
            "POSITION": stations.itrf_km * 1e3,
            "DISH_DIAMETER": np.full(len(stations), 30.0),
        },
        "SPECTRAL_WINDOW": {
            "NUM_CHAN": [channels],
            "CHAN_FREQ": frequencies_hz[None],
            "REF_FREQUENCY": [frequencies_hz.mean()],
            "TOTAL_BANDWIDTH": [widths.sum()],
            "MEAS_FREQ_REF": [5],
            **dict.fromkeys(("CHAN_WIDTH", "EFFECTIVE_BW", "RESOLUTION"), widths),
        },
        "POLARIZATION": {
            "NUM_CORR": [4],
            "CORR_TYPE": np.array([[9, 10, 11, 12]]),
            "CORR_PRODUCT": np.array([[[0, 0], [0, 1], [1, 0], [1, 1]]]),
        },
        "DATA_DESCRIPTION": {"SPECTRAL_WINDOW_ID": [0], "POLARIZATION_ID": [0]},
        "FIELD": dict.fromkeys(("PHASE_DIR", "DELAY_DIR", "REFERENCE_DIR"), direction),
        "OBSERVATION": {"TELESCOPE_NAME": ["synthetic"], "TIME_RANGE": times_mjd_s[None, [0, -1]]},
    }
    for name, content in subtables.items():
        with tables.table(f"{path}/{name}", readonly=False, ack=False) as table:
            _fill(table, len(next(iter(content.values()))), **content)


def _fill(table, rows, **columns):
    table.addrows(rows)
    for name, values in columns.items():
        table.putcol(name, np.asarray(values))


def column(path, name):
    with tables.table(str(path), ack=False) as table:
        return table.getcol(name)


def casacore_environment(folder):
    settings = Path(folder, "casarc").resolve()
    settings.write_text(f"measures.directory: {Path(casacore.__file__).parent / 'data'}\n")
    return os.environ | {"CASARCFILES": str(settings), "OPENBLAS_NUM_THREADS": "1"}


def dp3(folder, *parset):
    command = [sys.executable, Path(sys.executable).with_name("DP3.py"), *parset]
    done = subprocess.run(
        command, cwd=folder, env=casacore_environment(folder), capture_output=True, text=True
    )
    if done.returncode or "exception" in done.stderr.lower():
        raise RuntimeError(done.stdout[-1000:] + done.stderr[-2000:])
