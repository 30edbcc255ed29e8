"""What all figures share. None of it needs a display."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure

from ionocal.formats.output import replacing
from ionocal.physics import sky
from ionocal.solutions import Floats

DIVERGING = "RdBu_r"
SEQUENTIAL = "viridis"


def literal(text: str) -> str:
    """Users' names must not be typeset as mathematics."""
    return text.replace("$", r"\$")


def panels(
    rows: int, columns: int, size: tuple[float, float], **options: Any
) -> tuple[Figure, Any]:
    figure = Figure(figsize=size, layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def save(figure: Figure, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as temporary, rc_context({"text.usetex": False}):
        figure.savefig(temporary, format="png", dpi=100, pil_kwargs={"compress_level": 3})


def about_zero(values: Floats, percentile: float = 99) -> dict[str, Any]:
    sizes = np.abs(values[np.isfinite(values)])
    limit = max(float(np.percentile(sizes, percentile)) if sizes.size else 0, 1e-6)
    return {"cmap": DIVERGING, "vmin": -limit, "vmax": limit}


def top(values: Floats) -> float:
    """Return the end of an axis from zero that shows all values but a few extreme ones."""
    finite = values[np.isfinite(values)]
    if not finite.size or finite.max() <= 0:
        return 1.0
    return 1.1 * float(
        min(finite.max(), 2.5 * np.quantile(finite, 0.85, method="lower") or finite.max())
    )


def offsets_deg(radec_rad: Floats, centre_rad: Floats) -> Floats:
    """Return the offsets east and north of the centre, as (2, n)."""
    return np.degrees(sky.to_lm(radec_rad, centre_rad)).T


def label_sky(panel: Any, centre_rad: Floats) -> None:
    ra, dec = np.degrees(centre_rad)
    panel.set(xlabel=f"RA offset from {ra:.2f}° (deg)", ylabel=f"Dec offset from {dec:.2f}° (deg)")
    panel.set_aspect("equal")
    panel.xaxis.set_inverted(True)


def sky_map(panel: Any, radec_rad: Floats, values: Floats, label: str) -> None:
    centre = sky.field_centre(radec_rad)
    dots = panel.scatter(
        *offsets_deg(radec_rad, centre), c=values, cmap=SEQUENTIAL, s=90, edgecolor="k"
    )
    panel.figure.colorbar(dots, label=label)
    label_sky(panel, centre)
