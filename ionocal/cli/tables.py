"""Results as text. Cells are plain strings: the console does not interpret markup."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rich.table import Table

    from ionocal.model import Model, Segment

_PARAMETERS = {
    "height_km": "height (km)",
    "thickness_km": "thickness (km)",
    "hpd_km": "half-peak distance (km)",
    "fed_sigma_per_m3": "FED sigma (1e9/m³)",
    "noise_mtecu": "noise (mTECU)",
    "wind_speed_m_per_s": "wind (m/s)",
    "wind_heading_deg": "heading (deg)",
    "timescale_s": "time scale (s)",
    "turbulence_sigma_per_m3": "turbulence sigma (1e9/m³)",
    "wave_hpd_km": "wave half-peak distance (km)",
    "wave_sigma_per_m3": "wave sigma (1e9/m³)",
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
    return text + " *" * (name in segment.unconstrained)


def model_table(model: Model) -> Table:
    from ionocal.formats.times import iso

    segments, first = model.segments, model.segments[0].ionosphere
    title = f"Kernel {first.kernel}, {first.layer} layer"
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
    if any("*" in cell for row in rows for cell in row):
        notes.insert(0, "* not constrained by the data")
    made.caption, made.caption_justify = "\n".join(notes), "left"
    return made


def prediction_text(summary: dict[str, Any]) -> str:
    outliers = summary["outliers"]
    lines = [
        f"Predicted {summary['predicted_share']:.1%} of {summary['slots']} slots x "
        f"{summary['stations']} stations x {summary['directions']} directions; median sigma "
        f"{number(summary['median_sigma_mtecu'])} mTECU.",
        f"Rejected {outliers['count']} outliers ({outliers['share']:.2%} of the solutions).",
    ]
    if check := summary["leave_one_facet_out"]:
        lines.append(
            f"Leave-one-facet-out error in mTECU: median {number(check['median_abs_mtecu'])}, rms "
            f"{number(check['rms_mtecu'])}; nearest facet: median "
            f"{number(check['nearest_facet_median_abs_mtecu'])}, rms "
            f"{number(check['nearest_facet_rms_mtecu'])}. {check['within_1_sigma']:.0%} within "
            f"1 sigma, {check['within_2_sigma']:.0%} within 2."
        )
    return "\n".join(lines)
