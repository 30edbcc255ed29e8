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
class PageData:
    title: str
    start: str
    input_axes: Axes
    model: Model
    figures: dict[str, Any]  # the JSON summary
    caveats: list[str]
    coverage: Coverage | None
    expected: Expected | None
    probes: Directions
    distances_km: Floats  # of the stations from the array's centre
    diffractive_km: Floats  # (segment, across or along)
    new_facets: Directions | None
    predicted: Solutions  # in a few of the slots

    def minutes(self, times_mjd_s: Any) -> Floats:
        return (np.asarray(times_mjd_s) - self.input_axes.times_mjd_s[0]) / 60


def page(data: PageData) -> Figure:
    figure = Figure(figsize=(16, 13.5), layout="constrained")
    heading, *rows = figure.subfigures(4, 1, squeeze=False, height_ratios=(0.3, 1, 1.15, 1))[:, 0]
    _heading(heading, data)
    several = len(data.probes) > 1 and len(data.input_axes.directions) > 2
    where = (_sky, _by_station, _by_time) if several else (_by_station, _by_time)
    drawers = (
        (_held_out, _expected, _coverage) if data.expected else (),
        where if data.expected else (),
        (_layer, _shape, _wind, _diffractive) if len(data.model.segments) > 1 else _portrait(data),
    )
    for row, question, row_drawers in zip(rows, _QUESTIONS, drawers, strict=True):
        row.suptitle(question, x=0.01, ha="left", fontsize=15, fontweight="bold")
        if not row_drawers:
            row.text(0.5, 0.5, "Nothing could be held out, so nothing is known.", ha="center")
        for draw, panel in zip(
            row_drawers,
            row.subplots(1, len(row_drawers), squeeze=False)[0] if row_drawers else (),
            strict=True,
        ):
            draw(panel, data)
    return figure


def _heading(place: Any, data: PageData) -> None:
    others = [caveat for caveat in data.caveats if "did not help" not in caveat]
    helped = data.figures["helped"]
    place.set_facecolor("#cdebc5" if helped and not others else "#ffd9b3")
    verdict = textwrap.fill(data.figures["verdict"]["sentence"], 140)
    place.text(0.5, 0.66, verdict, ha="center", va="center", fontsize=15)
    notes = textwrap.shorten("; ".join([f"{data.title}, from {data.start} UTC", *others]), 200)
    place.text(0.5, 0.17, canvas.literal(notes), ha="center", va="center", fontsize=10)


def _held_out(panel: Any, data: PageData) -> None:
    verdict = data.figures["verdict"]
    noun = verdict["held_out"][:-1]
    names = {"model": "ionocal", "nearest": f"nearest {noun}", "mean": f"mean over {noun}s"}
    heights = [verdict["held_out_rad"].get(key, 0) for key in names]
    panel.bar_label(
        panel.bar(list(names.values()), heights, color=(_AFTER, _BEFORE, _BEFORE)), fmt="%.3g"
    )
    panel.set(title=f"Predicting a held-out {noun}", ylabel="rms phase error, with its noise (rad)")
    panel.margins(y=0.15)


def _expected(panel: Any, data: PageData) -> None:
    groups = data.figures["expected_by_stations"].items()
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


def _coverage(panel: Any, data: PageData) -> None:
    limits = np.linspace(0.01, 4, 100)
    if data.coverage and (scores := data.coverage.errors[2]).count:
        panel.plot(limits, [100 * scores.share_within(x) for x in limits], label="this run")
    panel.plot(limits, 100 * erf(limits / np.sqrt(2)), "k--", label="honest error bars")
    panel.set(title="Are the sigmas right?", xlabel="Limit (sigma)", ylabel="Errors within it (%)")
    panel.legend()


def _sky(panel: Any, data: PageData) -> None:
    assert data.expected
    old = data.input_axes.directions.radec_rad
    centre = sky.field_centre(old)
    rms_rad = np.sqrt(data.expected.by_probe_rad2[AFTER] / len(data.expected.times_mjd_s))
    half_rad = 1.1 * np.abs(sky.to_lm(np.vstack([old, data.probes.radec_rad]), centre)).max()
    drawn = (
        ((data.new_facets.radec_rad, "C1", 0.6, "new"), (old, "k", 1.0, "old"))
        if data.new_facets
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
        *canvas.offsets_deg(data.probes.radec_rad, centre),
        c=rms_rad,
        s=60,
        zorder=3,
        vmin=0,
        vmax=canvas.top(rms_rad),
    )
    panel.figure.colorbar(dots, label="Expected error at sample places (rad)")
    canvas.label_sky(panel, centre)
    panel.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, fontsize=8, frameon=False)


def _by_station(panel: Any, data: PageData) -> None:
    assert data.expected
    rms_rad = np.sqrt(robust.mean(data.expected.squares_rad2, axis=0)[0, : AFTER + 1])
    for values, when, colour in zip(rms_rad, ("before", "after"), (_BEFORE, _AFTER), strict=True):
        panel.semilogx(np.maximum(data.distances_km, 0.03), values, "o", color=colour, label=when)
    worst = np.argsort(-np.nan_to_num(rms_rad[AFTER]))[:_NAMED_STATIONS]
    names = ", ".join(data.input_axes.stations.names[station] for station in worst)
    panel.set(
        title=canvas.literal(f"A dot for each station; the worst are\n{names}"),
        xlabel="Distance from the centre (km)",
        ylabel="Expected phase error (rad)",
    )
    panel.set_ylim(0, canvas.top(rms_rad))
    panel.tick_params(axis="x", which="minor", labelbottom=False)
    panel.legend()


def _by_time(panel: Any, data: PageData) -> None:
    series = data.figures["expected_by_time"]
    minutes = data.minutes([each["time_mjd_s"] for each in series])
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
    _time_axis(panel, data)
    panel.legend()


def _time_axis(panel: Any, data: PageData) -> None:
    end = max(data.minutes(data.input_axes.times_mjd_s[-1]).item(), 1)
    panel.set(xlabel="Time (min)", xlim=(-0.04 * end, 1.04 * end))


def _portrait(data: PageData) -> tuple[Callable[[Any, PageData], None], ...]:
    """Return the panels for one segment, whose parameters would only be flat lines."""
    tec_mtecu = data.predicted.tec_mtecu
    known = np.flatnonzero(np.isfinite(tec_mtecu).any(axis=(0, 2)))
    if not len(known):
        return (_parameters,)
    # Over the field where there is one, as a station's own part would hide the rest.
    has_field = len(np.unique(data.predicted.directions.radec_rad, axis=0)) >= _LEAST_FOR_MAP
    tec_mtecu = tec_mtecu - tec_mtecu[:, [known[np.argmin(data.distances_km[known])]]]
    tec_mtecu = tec_mtecu - has_field * robust.mean(tec_mtecu, axis=2)
    distances_km = data.distances_km[known]
    wanted_km = distances_km.max() * np.array(_SHOWN_DISTANCES)
    stations = np.unique(known[np.abs(distances_km - wanted_km[:, None]).argmin(axis=1)])
    maps = (partial(_screen, tec_mtecu[:, station], station) for station in stations if has_field)
    return (_parameters, *maps, partial(_series, tec_mtecu, stations))


def _parameters(panel: Any, data: PageData) -> None:
    segment = data.model.segments[0]
    model, loose = segment.ionosphere, " (unconstrained)"
    wind = f"{model.wind_speed_m_per_s:.0f} m/s, to azimuth {model.wind_heading_deg:.0f}°"
    across, along = (
        f"{km:.2g} km" if km > 0 else "beyond the array" for km in data.diffractive_km[0]
    )
    lines = {
        "Height": f"{model.height_km:.0f} km" + loose * ("height_km" in segment.unconstrained),
        "Along the geomagnetic field": f"{model.elongation:.2g} times longer",
        "Wind": wind if model.flows else "none was found",
        f"Diffractive scale at {data.input_axes.frequency_hz / 1e6:.0f} MHz": (
            f"{across} across the structures,\n{along} along them"
        ),
    }
    for top, (name, text) in zip((0.95, 0.75, 0.55, 0.35), lines.items(), strict=True):
        panel.text(0.05, top, name, color="dimgrey", va="top")
        panel.text(0.05, top - 0.06, text, fontsize=12, va="top")
    panel.set_axis_off()


def _screen(tec_mtecu: Floats, station: int, panel: Any, data: PageData) -> None:
    """Draw one station's (slot, target) ΔTEC in a slot near the middle."""
    slots = np.flatnonzero(np.isfinite(tec_mtecu).any(axis=1))
    slot = slots[len(slots) // 2] if len(slots) else 0
    places_rad = data.predicted.directions.radec_rad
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
    minutes = data.minutes(data.predicted.times_mjd_s[slot])
    panel.set_title(f"{_station_label(data, station)}, at {minutes:.0f} min")


def _series(tec_mtecu: Floats, stations: Indices, panel: Any, data: PageData) -> None:
    for station in stations:
        minutes, label = data.minutes(data.predicted.times_mjd_s), _station_label(data, station)
        panel.plot(minutes, tec_mtecu[:, station, 0], ".-", label=label)
    name = canvas.literal(data.predicted.directions.bare_names[0])
    panel.set(title=f"Towards {name}", ylabel="ΔTEC from the centre (mTECU)")
    _time_axis(panel, data)
    panel.legend()


def _station_label(data: PageData, station: int) -> str:
    name = canvas.literal(data.input_axes.stations.names[station])
    return f"{name}, {data.distances_km[station]:.2g} km out"


def _spans(data: PageData) -> Floats:
    """Return the (segment, 2) spans in minutes, wide enough to be seen and within this run."""
    end = max(data.minutes(data.input_axes.times_mjd_s[-1]).item(), 1)
    spans = data.minutes([[each.start_mjd_s, each.end_mjd_s] for each in data.model.segments]).clip(
        0, end
    )
    spans[0, 0], spans[-1, 1] = 0, end
    return spans


def _layer(panel: Any, data: PageData) -> None:
    for span, segment in zip(_spans(data), data.model.segments, strict=True):
        model = segment.ionosphere
        panel.fill_between(span, model.bottom_km, model.top_km, color=_AFTER, alpha=0.25)
        panel.errorbar(
            span.mean(),
            model.height_km,
            segment.uncertainties.get("height_km", 0),
            fmt="o",
            color=_AFTER,
        )
    loose = np.mean(["height_km" in each.unconstrained for each in data.model.segments]) > 0.5
    tops = np.array([each.ionosphere.top_km for each in data.model.segments])
    panel.set(
        title="The layer (unconstrained)" if loose else "The layer",
        ylabel="Height (km)",
        ylim=(0, canvas.top(tops)),
    )
    _time_axis(panel, data)


def _steps(panel: Any, data: PageData, series: dict[str, Any]) -> None:
    for (label, values), colour, style in zip(
        series.items(), ("C0", "C1"), ("-", "--"), strict=False
    ):
        panel.hlines(
            values, *_spans(data).T, color=colour, linestyle=style, linewidth=2.5, label=label
        )
    panel.set_ylim(0, 1.25 * max(canvas.top(np.array(each, float)) for each in series.values()))
    panel.legend(loc="upper right")
    _time_axis(panel, data)


def _shape(panel: Any, data: PageData) -> None:
    models = [each.ionosphere for each in data.model.segments]
    _steps(
        panel,
        data,
        {
            "along the geomagnetic field": [each.elongation for each in models],
            "of the large scale": [each.wave_stretch for each in models],
        },
    )
    panel.set(title="Stretch (1 is round)", ylabel="Length over width")


def _wind(panel: Any, data: PageData) -> None:
    models = [each.ionosphere for each in data.model.segments]
    speeds = np.array([each.wind_speed_m_per_s * each.flows for each in models])
    _steps(
        panel,
        data,
        {"speed; arrows have north up" if speeds.any() else "no flow was found": speeds},
    )
    if (moving := speeds > 0).any():
        heading = np.radians([each.wind_heading_deg for each in models])[moving]
        places = _spans(data).mean(axis=1)[moving], np.minimum(speeds[moving], canvas.top(speeds))
        panel.quiver(*places, np.sin(heading), np.cos(heading), scale=12, width=0.008, zorder=3)
    panel.set(title="Wind", ylabel="m/s")


def _diffractive(panel: Any, data: PageData) -> None:
    shown = np.nan_to_num(data.diffractive_km, nan=canvas.top(data.diffractive_km))
    _steps(panel, data, dict(zip(_STRUCTURES, shown.T, strict=True)))
    panel.set(
        title=f"Diffractive scale at {data.input_axes.frequency_hz / 1e6:.0f} MHz",
        ylabel="km, or more" if np.isnan(data.diffractive_km).any() else "km",
    )
