"""Screens, time series and residuals of a night's solutions."""

from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure

from ionocal.measurements import robust
from ionocal.physics import sky
from ionocal.plots import canvas
from ionocal.prediction import Prediction
from ionocal.solutions import Floats, Indices


@dataclass(frozen=True)
class Night:
    denoised: Prediction  # towards the calibrators
    observed_mtecu: Floats
    noise_mtecu: Floats

    def station_title(self, station: int) -> str:
        stations = self.denoised.axes.stations
        reference_km = stations.itrf_km[stations.names.index(self.denoised.reference)]
        distance_km = np.linalg.norm(stations.itrf_km[station] - reference_km)
        return canvas.literal(f"{stations.names[station]} ({distance_km:.1f} km)")


def screens(night: Night, grid: Prediction, slot: int, stations: Indices, moment: str) -> Figure:
    rows = -(-len(stations) // 2)
    figure, panels = canvas.panels(rows, 4, (17, 3.7 * rows + 0.4))
    calibrators = night.denoised.axes.directions.radec_rad
    centre = sky.field_centre(calibrators)
    side = round(len(grid.axes.directions) ** 0.5)
    east, north = canvas.offsets_deg(grid.axes.directions.radec_rad, centre).reshape(2, side, side)
    places = canvas.offsets_deg(calibrators, centre)
    for (left, right), station in zip(panels.reshape(-1, 2), stations, strict=False):
        mean, sigma = (
            each[0, station].reshape(side, side) for each in (grid.mean_mtecu, grid.sigma_mtecu)
        )
        values = night.observed_mtecu[slot, station]
        rejected = night.denoised.outliers[slot, station]
        kept = np.isfinite(values) & ~rejected
        colours = canvas.about_zero(np.r_[mean.ravel(), values[kept]])
        figure.colorbar(left.pcolormesh(east, north, mean, **colours), label="ΔTEC (mTECU)")
        left.scatter(*places[:, kept], c=values[kept], s=55, edgecolor="k", **colours)
        left.scatter(*places[:, rejected], marker="x", c="k", s=55)
        image = right.pcolormesh(east, north, sigma, cmap=canvas.SEQUENTIAL, vmin=0)
        figure.colorbar(image, label="sigma (mTECU)")
        right.scatter(*places[:, kept], s=12, c="w", edgecolor="k", linewidth=0.5)
        for panel, what in ((left, "mean"), (right, "sigma")):
            panel.set_title(f"{night.station_title(station)}: {what}")
            canvas.label_sky(panel, centre)
    for unused in panels.ravel()[2 * len(stations) :]:
        unused.remove()
    reference = canvas.literal(grid.reference)
    figure.suptitle(
        f"{moment} UTC, relative to {reference}. Circles: solutions. Crosses: rejected."
    )
    return figure


def series(night: Night, stations: Indices, start: str) -> Figure:
    """Draw the time series of the quietest, the middle and the noisiest facet."""
    prediction = night.denoised
    live = np.flatnonzero(np.isfinite(night.observed_mtecu).any(axis=(0, 1)))
    ranked = live[np.argsort(np.median(night.noise_mtecu[..., live], axis=(0, 1)))]
    facets = ranked[[0, len(ranked) // 2, -1]]
    figure, panels = canvas.panels(len(stations), 3, (16, 2.5 * len(stations) + 0.6), sharex=True)
    minutes = (prediction.axes.times_mjd_s - prediction.axes.times_mjd_s[0]) / 60
    for row, station in zip(panels, stations, strict=True):
        for panel, facet in zip(row, facets, strict=True):
            cell = (slice(None), station, facet)
            mean = prediction.mean_mtecu[cell]
            sigma = prediction.sigma_mtecu[cell]
            values = night.observed_mtecu[cell]
            rejected = prediction.outliers[cell]
            panel.fill_between(
                minutes, mean - 2 * sigma, mean + 2 * sigma, alpha=0.3, label="2 sigma"
            )
            panel.plot(minutes, mean, linewidth=1, label="mean")
            panel.plot(minutes[~rejected], values[~rejected], "k.", markersize=3, label="solutions")
            low, high = panel.set_ylim(panel.get_ylim())
            edge = np.clip(
                values[rejected], *(np.array([[0.97, 0.03], [0.03, 0.97]]) @ [low, high])
            )
            panel.plot(minutes[rejected], edge, "rx", label="rejected (clipped)")
            name = canvas.literal(prediction.axes.directions.names[facet])
            panel.set_title(f"{night.station_title(station)}, {name}", fontsize=10)
        row[0].set_ylabel("ΔTEC (mTECU)")
    for panel in panels[-1]:
        panel.set_xlabel(f"Time from {start} UTC (min)")
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure


def residuals(night: Night) -> Figure:
    axes = night.denoised.axes
    residual = np.where(
        night.denoised.outliers, np.nan, night.observed_mtecu - night.denoised.mean_mtecu
    )
    scores = residual / night.noise_mtecu
    figure, ((spread, cells), (stations, facets)) = canvas.panels(2, 2, (14, 10))
    edges = np.linspace(-6, 6, 61)
    counts = np.histogram(scores[np.isfinite(scores)], edges)[0]
    spread.stairs(counts / max(counts.sum(), 1) / 0.2, edges, fill=True, label="kept solutions")
    spread.plot(edges, np.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi), "k", label="pure noise")
    spread.set(xlabel="(solution - mean) / noise", ylabel="Density", yscale="log", ylim=(1e-5, 1))
    spread.legend()
    persistent = robust.median(residual, axis=0)[0]
    image = cells.imshow(
        persistent.T, aspect="auto", origin="lower", **canvas.about_zero(persistent)
    )
    figure.colorbar(image, label="Median residual over time (mTECU)")
    cells.set(xlabel="Station (index)", ylabel="Facet (index)", title="What persists")
    stations.bar(np.arange(len(axes.stations)), robust.scatter(residual, (0, 2)).ravel())
    step = -(-len(axes.stations) // 64)
    names = [canvas.literal(name) for name in axes.stations.names[::step]]
    stations.set_xticks(np.arange(len(axes.stations))[::step], names, rotation=90, fontsize=6)
    stations.set(ylabel="Scatter of residuals (mTECU)", title="By station")
    by_facet = robust.scatter(residual, (0, 1)).ravel()
    canvas.sky_map(facets, axes.directions.radec_rad, by_facet, "Scatter of residuals (mTECU)")
    facets.set_title("By facet")
    return figure
