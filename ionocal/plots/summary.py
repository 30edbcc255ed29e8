"""One page that says whether to trust a prediction."""

import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.special import erf

from ionocal.model import Model
from ionocal.physics import sky
from ionocal.plots import canvas
from ionocal.predicting.validation import Errors
from ionocal.prediction import Axes
from ionocal.solutions import Floats, Indices


@dataclass(frozen=True)
class Run:
    title: str
    start: str
    axes: Axes
    input_axes: Axes
    model: Model
    figures: dict[str, Any]
    doubts: list[str]
    scores: Errors
    history: Floats  # rows of time, the model's median error and the nearest facet's
    median_sigma_mtecu: Floats
    outliers: Indices


def page(run: Run) -> Figure:
    figure, ((errors, coverage, field), (sigma, layer, rejected)) = canvas.panels(2, 3, (16, 10))
    verdict, colour = _verdict(run)
    box = {"facecolor": colour, "edgecolor": "none", "boxstyle": "round,pad=0.3"}
    figure.suptitle(canvas.literal(verdict), fontsize=13, bbox=box)

    def minutes(times_mjd_s: Any) -> Floats:
        return (np.asarray(times_mjd_s) - run.input_axes.times_mjd_s[0]) / 60

    errors.plot(minutes(run.history[:, 0]), run.history[:, 1], "o-", label="ionocal")
    errors.plot(minutes(run.history[:, 0]), run.history[:, 2], "s-", label="nearest facet")
    errors.set(title="Predicting a left-out facet", ylabel="Median error, with its noise (mTECU)")
    errors.legend()
    sigma.plot(minutes(run.axes.times_mjd_s), run.median_sigma_mtecu, ".-")
    sigma.set(title="Uncertainty of the targets", ylabel="Median sigma (mTECU)")
    for segment in run.model.segments:
        span, model = minutes([segment.start_mjd_s, segment.end_mjd_s]), segment.ionosphere
        layer.fill_between(span, model.bottom_km, model.top_km, color="C0", alpha=0.25)
        error = segment.uncertainties.get("height_km", 0)
        layer.errorbar(span.mean(), model.height_km, error, fmt="o", color="C0")
    loose = np.mean(["height_km" in each.unconstrained for each in run.model.segments]) > 0.5
    layer.set(title=f"The layer ({model.kernel}{', height unconstrained' * bool(loose)})")
    layer.set_ylabel("Height (km)")
    for panel in (errors, sigma, layer):
        panel.set_xlabel(f"Time from {run.start} UTC (min)")
        panel.set_ylim(0, 1.1 * panel.get_ylim()[1])
    errors.set_xlim(sigma.get_xlim())

    limits = np.linspace(0.01, 4, 100)
    if run.scores.count:
        coverage.plot(limits, [100 * run.scores.share_within(x) for x in limits], label="this run")
    coverage.plot(limits, 100 * erf(limits / np.sqrt(2)), "k--", label="honest error bars")
    coverage.set(
        title="Are the sigmas right?", xlabel="Limit (sigma)", ylabel="Errors within it (%)"
    )
    coverage.legend()
    _field(field, run)
    share = 100 * run.outliers.T / len(run.input_axes.times_mjd_s)
    image = rejected.imshow(
        share, aspect="auto", origin="lower", cmap="Reds", vmin=0, vmax=max(5, share.max())
    )
    figure.colorbar(image, label="Slots rejected (%)")
    rejected.set(title="Outliers", xlabel="Station (index)", ylabel="Facet (index)")
    return figure


def _field(panel: Any, run: Run) -> None:
    facets = run.input_axes.directions
    noise = [each.noise.sigma_mtecu(run.input_axes.stations, facets) for each in run.model.segments]
    targets = canvas.offsets_deg(run.axes.directions.radec_rad, sky.field_centre(facets.radec_rad))
    panel.plot(*targets, "+", color="0.5", markersize=5)
    canvas.sky_map(panel, facets.radec_rad, np.median(noise, axis=(0, 1)), "Noise (mTECU)")
    panel.set_title("Calibrators, and targets (+)")


def _verdict(run: Run) -> tuple[str, str]:
    left_out = run.figures["leave_one_facet_out"]
    doubts = run.doubts + ([] if left_out else ["no facet could be left out as a check"])
    lines = [f"{run.title}: {'CHECK THIS RUN' if doubts else 'all checks passed'}"]
    if left_out:
        lines.append(
            f"Left-out error {left_out['median_abs_mtecu']:.3g} mTECU, against "
            f"{left_out['nearest_facet_median_abs_mtecu']:.3g} for the nearest facet.  "
            f"{left_out['within_1_sigma']:.0%} within 1 sigma.  "
            f"{run.figures['outliers']['share']:.1%} of solutions rejected.  "
            f"{run.figures['predicted_share']:.1%} of values predicted."
        )
    lines += [textwrap.shorten(doubt, 150) for doubt in doubts[:4]]
    return "\n".join(lines), "#ffd9b3" if doubts else "#cdebc5"
