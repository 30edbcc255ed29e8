"""Results as text. Cells are plain strings: the console does not interpret markup."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rich.table import Table

    from ionocal.model import Model, Segment

_MORE = "--verbose shows the layer and the checks."
_PARAMETERS = {
    "height_km": "height (km)",
    "thickness_km": "thickness (km)",
    "hpd_km": "half-peak distance (km)",
    "fed_sigma_per_m3": "FED sigma (1e9/m³)",
    "elongation": "elongation along the field",
    "noise_mtecu": "noise (mTECU)",
    "wind_speed_m_per_s": "wind (m/s)",
    "wind_heading_deg": "heading (deg)",
    "timescale_s": "time scale (s)",
    "evolution_s": "evolution time (s)",
    "wave_hpd_km": "wave half-peak distance (km)",
    "wave_sigma_per_m3": "wave sigma (1e9/m³)",
    "wave_stretch": "wave stretch",
    "wave_azimuth_deg": "wave's long axis (deg)",
    "wave_drift_east_m_per_s": "wave drift east (m/s)",
    "wave_drift_north_m_per_s": "wave drift north (m/s)",
    "wave_timescale_s": "wave time scale (s)",
    "wave_evolution_s": "wave evolution time (s)",
    "bulk_mtecu": "bulk (mTECU)",
    "station_mtecu": "station term (mTECU)",
    "station_10km_mtecu": "station term at 10 km (mTECU)",
}
_MAIN_PARAMETERS = 8


def number(value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    return (
        "-" if math.isnan(value) else f"{value:.0f}" if 1e3 <= abs(value) < 1e7 else f"{value:.3g}"
    )


def table(title: str, headings: Sequence[str], rows: Iterable[Sequence[Any]]) -> Table:
    from rich import box
    from rich.table import Table

    made = Table(title=title, box=box.SIMPLE_HEAD, show_header=any(headings), title_justify="left")
    for heading in headings:
        made.add_column(heading, overflow="fold")
    for row in rows:
        made.add_row(*map(number, row))
    return made


def _estimate(segment: Segment, name: str) -> str:
    if name not in segment.uncertainties:
        return "-"
    value = (
        segment.noise.level_mtecu if name == "noise_mtecu" else getattr(segment.ionosphere, name)
    )
    unit = 1e9 if name.endswith("per_m3") else 1.0
    sigma = segment.uncertainties[name]
    text = number(value / unit) + (f" ± {number(sigma / unit)}" if sigma else "")
    return f"{text} *" if name in segment.unconstrained else text


def model_table(model: Model) -> Table:
    from ionocal.timeline import iso

    segments = model.segments
    first = model.segments[0].ionosphere
    kernels = dict.fromkeys(each.ionosphere.kernel for each in segments)
    title = f"Kernel {' or '.join(kernels)}, {first.layer} layer"
    names = [name for name in _PARAMETERS if any(name in each.uncertainties for each in segments)]
    if len(segments) <= 3:
        rows = [
            [_PARAMETERS[name], *(_estimate(each, name) for each in segments)] for name in names
        ]
        made = table(title, ["from", *(iso(each.start_mjd_s) for each in segments)], rows)
    else:
        names = [name for name in names if name in list(_PARAMETERS)[:_MAIN_PARAMETERS]]
        rows = [
            [iso(each.start_mjd_s), *(_estimate(each, name) for name in names)] for each in segments
        ]
        made = table(title, ["from", *(_PARAMETERS[name] for name in names)], rows)
    ranked = sorted(model.log_evidence.items(), key=lambda item: -item[1])
    notes = ["Log evidence: " + ", ".join(f"{name} {value:.0f}" for name, value in ranked)]
    if model.abandoned:
        notes.append(f"Abandoned, far behind: {', '.join(model.abandoned)}")
    if offsets := segments[0].noise.offsets_arcsec:
        sizes = {name: math.hypot(*offset) for name, offset in offsets.items()}
        worst = ", ".join(
            f"{name} {sizes[name]:.2f}" for name in sorted(sizes, key=lambda n: -sizes[n])[:3]
        )
        rms = math.sqrt(sum(size**2 for size in sizes.values()) / len(sizes))
        notes.append(f"Calibrators are misplaced by {rms:.2f} arcsec rms; most of all {worst}")
    if any("*" in cell for row in rows for cell in row):
        notes.insert(0, "* not constrained by the data, or not reliable")
    made.caption = "\n".join(notes)
    made.caption_justify = "left"
    return made


def calibrator_table(summary: dict[str, Any]) -> Table:
    rows = (
        (x["name"], x["noise_mtecu"], x["change_rad"], ", ".join(x["odd"]))
        for x in summary["calibrators"]
    )
    return table("Calibrators", ("", "noise (mTECU)", "changed by (rad)", "odd"), rows)


def prediction_text(summary: dict[str, Any], output: object) -> str:
    wrote = (
        f"Wrote {output}: {summary['predicted_share']:.1%} of {summary['slots']} slots x "
        f"{summary['stations']} stations x {summary['directions']} directions, with a median "
        f"sigma of {number(summary['median_sigma_mtecu'])} mTECU."
    )
    return "\n".join([*_verdict_lines(summary), wrote])


def _verdict_lines(summary: dict[str, Any]) -> list[str]:
    lines = [summary["verdict"]["sentence"]]
    if (also := summary.get("also")) and also["used"]:
        rms = also["expected_phase_rms_rad"]
        lines.append(
            f"With {', '.join(also['used'])}, expect {rms['with']:.2g} rad; without, "
            f"{rms['without']:.2g}."
        )
    return lines


def check_text(summary: dict[str, Any]) -> str:
    outliers = summary["outliers"]
    rejected = max(outliers["count"] - outliers["mended_wraps"], 0)
    lines = [
        f"{outliers['share']:.2%} of the solutions were off: {outliers['mended_wraps']} values by "
        f"whole wraps, which are mended, and {rejected} are rejected."
    ]
    if check := summary["leave_one_facet_out"] or summary["leave_one_station_out"]:
        noun = summary["verdict"]["held_out"][:-1]
        held = summary["verdict"]["held_out_rad"]
        lines.append(
            f"A held-out {noun} is predicted to {number(held['model'])} rad, against "
            f"{number(held['nearest'])} by the nearest {noun} and {number(held['mean'])} by the "
            f"mean. {check['within_1_sigma']:.0%} of its errors are within 1 sigma, "
            f"{check['within_2_sigma']:.0%} within 2."
        )
    for group, figures in summary.get("expected_by_stations", {}).items():
        rms = figures["expected_phase_rms_rad"]
        lost = figures["expected_flux_lost"]
        if not math.isnan(rms["after"]):
            lines.append(
                f"At {group} stations, expect {rms['before']:.2g} rad before and "
                f"{rms['after']:.2g} "
                f"after, and {lost['before']:.1%} and {lost['after']:.1%} of the flux lost."
            )
    return "\n".join(lines)


def refinement_details(summary: dict[str, Any]) -> str:
    fallback, lines = summary["fallback"], []
    if curve := summary["facet_curve"]:
        steps = ", ".join(f"{each['facets']}: {each['phase_rms_rad']:.2g}" for each in curve)
        lines.append(f"The phase error to expect in rad, by the number of facets: {steps}.")
    lines.append(
        f"The input's share is {fallback['share']:.0%} in the new facets, and "
        f"{fallback['calibrators_share']:.0%} in the calibrators' own. "
        f"{summary['filled_share']:.1%} of the output fills gaps in the input."
    )
    if names := [each["name"] for each in summary["further_directions"]]:
        lines.append(f"As further directions in the solver, these help most: {', '.join(names)}.")
    lines += [f"It falls back on the input from {a} to {b}." for a, b in fallback["times"][:5]]
    return "\n".join([*lines, check_text(summary)])


def refinement_text(summary: dict[str, Any], for_ddfacet: bool, verbose: bool) -> str:
    is_npz = str(summary["outputs"][0]).lower().endswith(".npz")
    lines = _verdict_lines(summary)
    if not math.isnan((bright := summary["expected_at_brightest"])["after"]):
        kind = "brightest sources" if summary["sky_model_used"] else "quietest calibrators"
        lines.append(
            f"At the {len(bright['names'])} {kind} it goes from {bright['before']:.2g} to "
            f"{bright['after']:.2g} rad."
        )
    need = "DDFacet's cache for each Measurement Set" if is_npz else "WSClean's memory for them"
    before, after = summary["imager_gb"]["ddfacet_cache" if is_npz else "wsclean_memory"].values()
    lines += [
        f"Wrote {summary['output']}: {' and '.join(summary['tables'])} for {summary['facets']} "
        "facets.",
        f"Imaging takes up to {summary['imaging_cost']:.2g} times as long, and {need} goes from "
        f"{number(before)} to {number(after)} GB.",
    ]
    if summary["patches_used"]:
        lines.append("The sky model's patches say which sources each solution is a mean of.")
    elif summary["places_fitted"]:
        lines.append("The model has the solutions beside their listed places; add --sky-model.")
    if summary["smoothing_removed"]:
        lines.append("The bend that the solver's smoothing gave to the phases is taken out.")
    for imager in ["WSClean"] * (not is_npz) + ["DDFacet"] * (is_npz or for_ddfacet):
        words, advice = summary[f"{imager.lower()}_options"], summary["imager_advice"].get(imager)
        lines += [f"For {imager}: {text}" for text in (words, advice and f"{advice}.") if text]
    if summary["model"]:
        lines.append(f"To try other facets without a new fit, add --model {summary['model']}.")
    return "\n".join(lines + [_MORE] * (not verbose))
