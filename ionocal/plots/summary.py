"""One page for three questions: should I use this, where is it poor, and what was the sky like?"""

import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from scipy.special import erf

from ionocal.judging.scores import AFTER, Coverage, Expected
from ionocal.measurements import robust
from ionocal.model import Model
from ionocal.physics import sky
from ionocal.physics.voronoi import voronoi_facets
from ionocal.plots import canvas
from ionocal.prediction import Axes
from ionocal.solutions import Directions, Floats, Indices, Solutions

_BEFORE, _AFTER = "#b0b0b0", "C0"
_QUESTIONS = ("Should I use this?", "Where and when is it poor?", "What was the ionosphere like?")
_NAMED_STATIONS = 3
_LEAST_FOR_MAP = 6
_SHOWN_DISTANCES = (0.05, 0.6)  # of the stations whose ΔTEC is drawn, over that of the furthest
_STRUCTURES = ("across the structures", "along them")


@dataclass(frozen=True)
class Run:
    title: str
    start: str
    input_axes: Axes
    model: Model
    figures: dict[str, Any]  # the JSON summary
    doubts: list[str]
    coverage: Coverage | None
    expected: Expected | None
    probes: Directions
    distances_km: Floats  # of the stations from the array's centre
    diffractive_km: Floats  # (segment, across or along)
    new_facets: Directions | None
    predicted: Solutions  # in a few of the slots

    def minutes(self, times_mjd_s: Any) -> Floats:
        return (np.asarray(times_mjd_s) - self.input_axes.times_mjd_s[0]) / 60


def page(run: Run) -> Figure:
    figure = Figure(figsize=(16, 13.5), layout="constrained")
    heading, *rows = figure.subfigures(4, 1, squeeze=False, height_ratios=(0.3, 1, 1.15, 1))[:, 0]
    _heading(heading, run)
    several = len(run.probes) > 1 and len(run.input_axes.directions) > 2
    where = (_sky, _by_station, _by_time) if several else (_by_station, _by_time)
    drawers = (
        (_held_out, _expected, _coverage) if run.expected else (),
        where if run.expected else (),
        (_layer, _shape, _wind, _diffractive) if len(run.model.segments) > 1 else _portrait(run),
    )
    for row, question, own in zip(rows, _QUESTIONS, drawers, strict=True):
        row.suptitle(question, x=0.01, ha="left", fontsize=15, fontweight="bold")
        if not own:
            row.text(0.5, 0.5, "Nothing could be held out, so nothing is known.", ha="center")
        for draw, panel in zip(
            own, row.subplots(1, len(own), squeeze=False)[0] if own else (), strict=True
        ):
            draw(panel, run)
    return figure


def _heading(place: Any, run: Run) -> None:
    others = [doubt for doubt in run.doubts if "did not help" not in doubt]
    helped = run.figures["helped"]
    place.set_facecolor("#cdebc5" if helped and not others else "#ffd9b3")
    verdict = textwrap.fill(run.figures["verdict"]["sentence"], 140)
    place.text(0.5, 0.66, verdict, ha="center", va="center", fontsize=15)
    notes = textwrap.shorten("; ".join([f"{run.title}, from {run.start} UTC", *others]), 200)
    place.text(0.5, 0.17, canvas.literal(notes), ha="center", va="center", fontsize=10)


def _held_out(panel: Any, run: Run) -> None:
    verdict = run.figures["verdict"]
    noun = verdict["held_out"][:-1]
    names = {"model": "ionocal", "nearest": f"nearest {noun}", "mean": f"mean over {noun}s"}
    heights = [verdict["held_out_rad"].get(key, 0) for key in names]
    panel.bar_label(
        panel.bar(list(names.values()), heights, color=(_AFTER, _BEFORE, _BEFORE)), fmt="%.3g"
    )
    panel.set(title=f"Predicting a held-out {noun}", ylabel="rms phase error, with its noise (rad)")
    panel.margins(y=0.15)


def _expected(panel: Any, run: Run) -> None:
    groups = run.figures["expected_by_stations"].items()
    groups = {
        name: each for name, each in groups if np.isfinite(each["expected_phase_rms_rad"]["after"])
    }
    for shift, when, colour in ((-0.2, "before", _BEFORE), (0.2, "after", _AFTER)):
        heights = [each["expected_phase_rms_rad"][when] for each in groups.values()]
        bars = panel.bar(np.arange(len(groups)) + shift, heights, 0.4, color=colour, label=when)
        losses = (each["expected_flux_lost"][when] for each in groups.values())
        panel.bar_label(
            bars,
            [f"{rad:.2g} rad\n{lost:.1%} lost" for rad, lost in zip(heights, losses, strict=True)],
        )
    panel.set_xticks(range(len(groups)), [f"{name} stations" for name in groups])
    panel.set(title="Phase error and flux lost, to expect", ylabel="rms phase error (rad)")
    panel.margins(y=0.45)
    panel.legend(loc="upper center", ncols=2)


def _coverage(panel: Any, run: Run) -> None:
    limits = np.linspace(0.01, 4, 100)
    if run.coverage and (scores := run.coverage.errors[2]).count:
        panel.plot(limits, [100 * scores.share_within(x) for x in limits], label="this run")
    panel.plot(limits, 100 * erf(limits / np.sqrt(2)), "k--", label="honest error bars")
    panel.set(title="Are the sigmas right?", xlabel="Limit (sigma)", ylabel="Errors within it (%)")
    panel.legend()


def _sky(panel: Any, run: Run) -> None:
    assert run.expected
    old = run.input_axes.directions.radec_rad
    centre = sky.field_centre(old)
    rms_rad = np.sqrt(run.expected.by_probe_rad2[AFTER] / len(run.expected.times_mjd_s))
    half_rad = 1.1 * np.abs(sky.to_lm(np.vstack([old, run.probes.radec_rad]), centre)).max()
    drawn = (
        ((run.new_facets.radec_rad, "C1", 0.6, "new"), (old, "k", 1.0, "old"))
        if run.new_facets
        else ()
    )
    for places, colour, width, name in drawn:
        for index, corners in enumerate(
            cell for cell in voronoi_facets(places, half_rad, centre) if len(cell)
        ):
            label = None if index else f"{len(places)} {name} facets"
            panel.fill(
                *canvas.offsets_deg(corners, centre),
                fill=False,
                edgecolor=colour,
                linewidth=width,
                label=label,
            )
    panel.plot(
        *canvas.offsets_deg(old, centre),
        "k+",
        markersize=6 if len(old) < 100 else 2,
        label="calibrators",
    )
    dots = panel.scatter(
        *canvas.offsets_deg(run.probes.radec_rad, centre),
        c=rms_rad,
        s=60,
        zorder=3,
        vmin=0,
        vmax=canvas.top(rms_rad),
    )
    panel.figure.colorbar(dots, label="Expected error at sample places (rad)")
    canvas.label_sky(panel, centre)
    panel.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, fontsize=8, frameon=False)


def _by_station(panel: Any, run: Run) -> None:
    assert run.expected
    rms_rad = np.sqrt(robust.mean(run.expected.squares_rad2, axis=0)[0, : AFTER + 1])
    for values, when, colour in zip(rms_rad, ("before", "after"), (_BEFORE, _AFTER), strict=True):
        panel.semilogx(np.maximum(run.distances_km, 0.03), values, "o", color=colour, label=when)
    worst = np.argsort(-np.nan_to_num(rms_rad[AFTER]))[:_NAMED_STATIONS]
    names = ", ".join(run.input_axes.stations.names[station] for station in worst)
    panel.set(
        title=canvas.literal(f"A dot for each station; the worst are\n{names}"),
        xlabel="Distance from the centre (km)",
        ylabel="Expected phase error (rad)",
    )
    panel.set_ylim(0, canvas.top(rms_rad))
    panel.tick_params(axis="x", which="minor", labelbottom=False)
    panel.legend()


def _by_time(panel: Any, run: Run) -> None:
    series = run.figures["expected_by_time"]
    minutes = run.minutes([each["time_mjd_s"] for each in series])
    values = {
        when: [each["expected_phase_rms_rad"][when] for each in series]
        for when in ("before", "after")
    }
    for (when, rms_rad), colour in zip(values.items(), (_BEFORE, _AFTER), strict=True):
        panel.plot(
            minutes,
            rms_rad,
            "o-",
            color=colour,
            markersize=4 if len(minutes) > 1 else 10,
            label=when,
        )
    panel.set(
        title="Through the night",
        ylabel="Expected phase error (rad)",
        ylim=(0, canvas.top(np.array(list(values.values())))),
    )
    _time_axis(panel, run)
    panel.legend()


def _time_axis(panel: Any, run: Run) -> None:
    end = max(run.minutes(run.input_axes.times_mjd_s[-1]).item(), 1)
    panel.set(xlabel="Time (min)", xlim=(-0.04 * end, 1.04 * end))


def _portrait(run: Run) -> tuple[Callable[[Any, Run], None], ...]:
    """Return the panels for one segment, whose parameters would only be flat lines."""
    tec_mtecu = run.predicted.tec_mtecu
    known = np.flatnonzero(np.isfinite(tec_mtecu).any(axis=(0, 2)))
    if not len(known):
        return (_parameters,)
    # Over the field where there is one, as a station's own part would hide the rest.
    has_field = len(np.unique(run.predicted.directions.radec_rad, axis=0)) >= _LEAST_FOR_MAP
    tec_mtecu = tec_mtecu - tec_mtecu[:, [known[np.argmin(run.distances_km[known])]]]
    tec_mtecu = tec_mtecu - has_field * robust.mean(tec_mtecu, axis=2)
    distances_km = run.distances_km[known]
    wanted_km = distances_km.max() * np.array(_SHOWN_DISTANCES)
    stations = np.unique(known[np.abs(distances_km - wanted_km[:, None]).argmin(axis=1)])
    maps = (partial(_screen, tec_mtecu[:, station], station) for station in stations if has_field)
    return (_parameters, *maps, partial(_series, tec_mtecu, stations))


def _parameters(panel: Any, run: Run) -> None:
    segment = run.model.segments[0]
    model, loose = segment.ionosphere, " (unconstrained)"
    wind = f"{model.wind_speed_m_per_s:.0f} m/s, to azimuth {model.wind_heading_deg:.0f}°"
    across, along = (
        f"{km:.2g} km" if km > 0 else "beyond the array" for km in run.diffractive_km[0]
    )
    lines = {
        "Height": f"{model.height_km:.0f} km" + loose * ("height_km" in segment.unconstrained),
        "Along the geomagnetic field": f"{model.elongation:.2g} times longer",
        "Wind": wind if model.flows else "none was found",
        f"Diffractive scale at {run.input_axes.frequency_hz / 1e6:.0f} MHz": (
            f"{across} across the structures,\n{along} along them"
        ),
    }
    for top, (name, text) in zip((0.95, 0.75, 0.55, 0.35), lines.items(), strict=True):
        panel.text(0.05, top, name, color="dimgrey", va="top")
        panel.text(0.05, top - 0.06, text, fontsize=12, va="top")
    panel.set_axis_off()


def _screen(tec_mtecu: Floats, station: int, panel: Any, run: Run) -> None:
    """Draw one station's (slot, target) ΔTEC in a slot near the middle."""
    slots = np.flatnonzero(np.isfinite(tec_mtecu).any(axis=1))
    slot = slots[len(slots) // 2] if len(slots) else 0
    places_rad = run.predicted.directions.radec_rad
    places_rad, rows = np.unique(places_rad, axis=0, return_index=True)
    centre = sky.field_centre(places_rad)
    cells = voronoi_facets(places_rad, 1.05 * np.abs(sky.to_lm(places_rad, centre)).max(), centre)
    limit_mtecu = canvas.top(np.abs(tec_mtecu[slot]))
    drawn = PolyCollection(
        [np.transpose(canvas.offsets_deg(cell, centre)) for cell in cells],
        array=tec_mtecu[slot, rows],
        cmap="RdBu_r",
        clim=(-limit_mtecu, limit_mtecu),
        edgecolor="face",
    )
    panel.add_collection(drawn)
    panel.autoscale(tight=True)
    panel.figure.colorbar(drawn, ax=panel, label="ΔTEC less its mean (mTECU)", shrink=0.7)
    canvas.label_sky(panel, centre)
    minutes = run.minutes(run.predicted.times_mjd_s[slot])
    panel.set_title(f"{_station_label(run, station)}, at {minutes:.0f} min")


def _series(tec_mtecu: Floats, stations: Indices, panel: Any, run: Run) -> None:
    for station in stations:
        minutes, label = run.minutes(run.predicted.times_mjd_s), _station_label(run, station)
        panel.plot(minutes, tec_mtecu[:, station, 0], ".-", label=label)
    name = canvas.literal(run.predicted.directions.bare_names[0])
    panel.set(title=f"Towards {name}", ylabel="ΔTEC from the centre (mTECU)")
    _time_axis(panel, run)
    panel.legend()


def _station_label(run: Run, station: int) -> str:
    name = canvas.literal(run.input_axes.stations.names[station])
    return f"{name}, {run.distances_km[station]:.2g} km out"


def _spans(run: Run) -> Floats:
    """Return the (segment, 2) spans in minutes, wide enough to be seen and within this run."""
    end = max(run.minutes(run.input_axes.times_mjd_s[-1]).item(), 1)
    spans = run.minutes([[each.start_mjd_s, each.end_mjd_s] for each in run.model.segments]).clip(
        0, end
    )
    spans[0, 0], spans[-1, 1] = 0, end
    return spans


def _layer(panel: Any, run: Run) -> None:
    for span, segment in zip(_spans(run), run.model.segments, strict=True):
        model = segment.ionosphere
        panel.fill_between(span, model.bottom_km, model.top_km, color=_AFTER, alpha=0.25)
        panel.errorbar(
            span.mean(),
            model.height_km,
            segment.uncertainties.get("height_km", 0),
            fmt="o",
            color=_AFTER,
        )
    loose = np.mean(["height_km" in each.unconstrained for each in run.model.segments]) > 0.5
    tops = np.array([each.ionosphere.top_km for each in run.model.segments])
    panel.set(
        title="The layer (unconstrained)" if loose else "The layer",
        ylabel="Height (km)",
        ylim=(0, canvas.top(tops)),
    )
    _time_axis(panel, run)


def _steps(panel: Any, run: Run, series: dict[str, Any]) -> None:
    for (label, values), colour, style in zip(
        series.items(), ("C0", "C1"), ("-", "--"), strict=False
    ):
        panel.hlines(
            values, *_spans(run).T, color=colour, linestyle=style, linewidth=2.5, label=label
        )
    panel.set_ylim(0, 1.25 * max(canvas.top(np.array(each, float)) for each in series.values()))
    panel.legend(loc="upper right")
    _time_axis(panel, run)


def _shape(panel: Any, run: Run) -> None:
    models = [each.ionosphere for each in run.model.segments]
    _steps(
        panel,
        run,
        {
            "along the geomagnetic field": [each.elongation for each in models],
            "of the large scale": [each.wave_stretch for each in models],
        },
    )
    panel.set(title="Stretch (1 is round)", ylabel="Length over width")


def _wind(panel: Any, run: Run) -> None:
    models = [each.ionosphere for each in run.model.segments]
    speeds = np.array([each.wind_speed_m_per_s * each.flows for each in models])
    _steps(
        panel, run, {"speed; arrows have north up" if speeds.any() else "no flow was found": speeds}
    )
    if (moving := speeds > 0).any():
        heading = np.radians([each.wind_heading_deg for each in models])[moving]
        places = _spans(run).mean(axis=1)[moving], np.minimum(speeds[moving], canvas.top(speeds))
        panel.quiver(*places, np.sin(heading), np.cos(heading), scale=12, width=0.008, zorder=3)
    panel.set(title="Wind", ylabel="m/s")


def _diffractive(panel: Any, run: Run) -> None:
    shown = np.nan_to_num(run.diffractive_km, nan=canvas.top(run.diffractive_km))
    _steps(panel, run, dict(zip(_STRUCTURES, shown.T, strict=True)))
    panel.set(
        title=f"Diffractive scale at {run.input_axes.frequency_hz / 1e6:.0f} MHz",
        ylabel="km, or more" if np.isnan(run.diffractive_km).any() else "km",
    )
