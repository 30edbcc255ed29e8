"""Figures for the model comparison, the structure function and the tomogram."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ionocal.formats.fits import Tomogram
from ionocal.plots import canvas


def comparison(result: dict[str, Any]) -> Figure:
    figure, ((ratios, errors), shifts) = canvas.panels(2, 2, (13, 9))
    models, everyone = result["models"], [*result["models"], result["nearest_facet"]]
    bars = (
        (
            ratios,
            models[1:],
            {"observed": lambda m: m["lpo_ratio"], "held out": lambda m: m["lph_ratio"]},
        ),
        (
            errors,
            everyone,
            {key: lambda m, key=key: m[key]["rms_mtecu"] for key in ("core", "remote")},
        ),
    )
    for panel, entries, heights in bars:
        for shift, (label, height) in zip((-0.2, 0.2), heights.items(), strict=True):
            drawn = panel.bar(
                np.arange(len(entries)) + shift, list(map(height, entries)), 0.4, label=label
            )
            panel.bar_label(drawn, fmt="%.3g")
        panel.set_xticks(range(len(entries)), [entry["name"] for entry in entries])
        panel.margins(y=0.2)
        panel.legend(ncols=2)
    ratios.axhline(1, color="k", linewidth=1)
    ratios.set(title="Above 1, the physical kernel wins", ylabel="Probability ratio per datum")
    errors.set(title="Held-out facets", ylabel="rms error (mTECU)")
    for panel, key in zip(shifts, ("core", "remote"), strict=True):
        for entry in everyone:
            curve = np.transpose(entry[key]["shift_arcsec_by_distance_deg"])
            panel.plot(*curve, "o-", label=entry["name"], linewidth=3 if entry is models[0] else 1)
        panel.set(
            title=f"{key.title()} stations", xlabel="Distance to the nearest calibrator (deg)"
        )
        panel.set(ylabel="Source shift at 10 km and 150 MHz (arcsec)", ylim=(0, None))
    shifts[0].legend(ncols=2)
    return figure


def structure(result: dict[str, Any]) -> Figure:
    figure, ((curves, scales),) = canvas.panels(1, 2, (14, 6), width_ratios=(3, 2))
    model = result["model"]
    label = f"model at zenith angle {model['zenith_angle_deg']:g}°, slope {model['slope']:.2f}"
    curves.loglog(model["baseline_km"], model["structure_rad2"], "k", label=label)
    for way, style in (("along", "--"), ("across", "-.")):
        name = f"{way} the structures ({model[way]['azimuth_deg']:.0f}°)"
        curves.plot(
            model["baseline_km"], model[way]["structure_rad2"], style, color="0.4", label=name
        )
    curves.axhline(model["plateau_rad2"], color="k", linestyle=":", label="its plateau")
    curves.axhline(1, color="0.7", linewidth=1)
    if data := result.get("data"):
        for colour, part, name in (("C0", "", "whole"), ("C1", "_across_facets", "across facets")):
            measured = np.where(data[f"data{part}_rad2"] > 0, data[f"data{part}_rad2"], np.nan)
            curves.plot(data["baseline_km"], measured, "o", color=colour, label=f"data, {name}")
            expected = data[f"expected{part}_rad2"]
            curves.plot(
                data["baseline_km"], expected, color=colour, label=f"model for these rays, {name}"
            )
    curves.set(xlabel="Baseline (km)", ylabel="Phase variance (rad²)")
    curves.set_title(f"Structure function at {result['frequency_hz'] / 1e6:g} MHz")
    curves.legend()
    angles, scale_km = np.transpose(model["diffractive_scale_km_by_zenith_angle_deg"])
    scales.plot(angles, scale_km, "o-")
    scales.set(
        xlabel="Zenith angle (deg)", ylabel="Diffractive scale (km)", ylim=(0, None), xlim=(-2, 62)
    )
    if np.isnan(scale_km).all():
        scales.set_title("The variance never reaches 1 rad²")
    return figure


def tomogram(cube: Tomogram) -> Figure:
    """Draw the first slot: a level slice through the middle, and the best-measured upright one."""
    figure, panels = canvas.panels(2, 2, (13, 10))
    mean = cube.mean_per_m3[0] / 1e9
    sigma = cube.sigma_per_m3[0] / 1e9
    level = len(cube.height_km) // 2
    row = int(np.argmin(sigma.mean(axis=(0, 2))))
    slices = (
        ((level,), cube.north_km, "North (km)", f"at a height of {cube.height_km[level]:.0f} km"),
        ((slice(None), row), cube.height_km, "Height (km)", f"{cube.north_km[row]:.0f} km north"),
    )
    for (left, right), (cut, y_km, y_label, where) in zip(panels, slices, strict=True):
        image = left.pcolormesh(cube.east_km, y_km, mean[cut], **canvas.about_zero(mean, 100))
        figure.colorbar(image, label="FED fluctuation (10⁹ m⁻³)")
        image = right.pcolormesh(cube.east_km, y_km, sigma[cut], cmap=canvas.SEQUENTIAL)
        figure.colorbar(image, label="sigma (10⁹ m⁻³)")
        for panel, what in ((left, "Mean"), (right, "Sigma")):
            panel.set(xlabel="East (km)", ylabel=y_label, title=f"{what}, {where}")
    return figure
