"""The posterior of the free electron density on a grid above the array."""

from collections.abc import Sequence

import numpy as np

from ionocal.analysis.tomography import condition_slot, density
from ionocal.errors import InputError
from ionocal.formats.fits import Tomogram
from ionocal.jobs.execution import Runner
from ionocal.jobs.stored_model import matched
from ionocal.measurements.survey import Survey
from ionocal.model import Model
from ionocal.physics.scene import Scene
from ionocal.solutions import SlotSource

_MOST_VOXELS = 200_000_000


def tomogram(
    source: SlotSource,
    found: Survey,
    model: Model,
    slots: Sequence[int],
    shape: tuple[int, int],
    runner: Runner,
) -> Tomogram:
    """Reconstruct the electron density in a box that holds every calibrator's ray.

    `shape` is the number of cells along a side, and that of heights.
    """
    if len(slots) * shape[0] ** 2 * shape[1] > _MOST_VOXELS:
        raise InputError(
            f"the cube would pass {_MOST_VOXELS:.0e} voxels; lower --size or --heights"
        )
    model = matched(model, source)
    scene = Scene.of(source.stations)
    times = source.times_mjd_s[list(slots)]
    layers = [model.at(time).ionosphere for time in times]
    ends_km = []
    for time, layer in zip(times, layers, strict=True):
        rays = scene.rays(source.directions, time)
        if not rays.visible.any():
            raise InputError(
                "the calibrators are below the horizon in a chosen slot; choose another"
            )
        chords = rays[rays.visible].chords_km(layer.layer, layer.bottom_km, layer.top_km)
        ends_km += [chords[:2] - chords[3:5] / 2, chords[:2] + chords[3:5] / 2]
    east_km, north_km = (np.linspace(km.min(), km.max(), shape[0]) for km in np.hstack(ends_km))
    span_km = min(layer.bottom_km for layer in layers), max(layer.top_km for layer in layers)
    height_km = np.linspace(*span_km, shape[1])
    height, north, east = np.meshgrid(height_km, north_km, east_km, indexing="ij")
    mean, sigma = np.zeros((2, len(times), *height.shape), np.float32)
    for index in runner.tracked("Reconstructing", range(len(times)), len(times)):
        layer = layers[index]
        radius_km = scene.site.earth_radius_km
        up = height
        if layer.layer == "shell":
            up = np.sqrt((radius_km + height) ** 2 - east**2 - north**2) - radius_km
        inside = (height >= layer.bottom_km - 1e-6) & (height <= layer.top_km + 1e-6)
        points_km = np.stack([east, north, up], axis=-1)[inside]
        conditional = condition_slot(source, found, model, float(times[index]))
        mean[index, inside], sigma[index, inside] = density(conditional, points_km)
    centre_km = scene.site.centre_itrf_km
    return Tomogram(
        times_mjd_s=times,
        east_km=east_km,
        north_km=north_km,
        height_km=height_km,
        mean_per_m3=mean,
        sigma_per_m3=sigma,
        layer=layers[0].layer,
        centre_itrf_km=centre_km,
    )
