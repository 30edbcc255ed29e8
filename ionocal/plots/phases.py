"""Phase against time and frequency, a panel for each station: input, refined and difference."""

import numpy as np
from matplotlib.figure import Figure

from ionocal.physics.units import wrap
from ionocal.plots import canvas
from ionocal.prediction import Phases
from ionocal.timeline import evenly, iso

_MOST_STATIONS = 80
_GAP = 0.3  # between the rows of panels, for their names


def comparison(phases: Phases) -> Figure:
    shown = evenly(len(phases.stations), _MOST_STATIONS)
    columns = int(np.ceil(np.sqrt(len(shown) / 2)))
    rows = -(-len(shown) // columns)
    # A fixed layout, as an automatic one draws every station twice.
    height = 1.5 + 4.2 * rows / columns
    figure = Figure(figsize=(16, height))
    edges = {"left": 0.005, "right": 0.995, "bottom": 0.5 / height, "top": 1 - 0.6 / height}
    spacing = {"wspace": 0.02, "hspace": 0.1 / height, "height_ratios": (height - 1.3, 0.15)}
    panels, bars = figure.subplots(2, 3, gridspec_kw=edges | spacing)
    given, refined = (
        wrap(each - each[..., [phases.reference]])[..., shown]
        for each in (phases.given_rad, phases.refined_rad)
    )
    cyclic = {"cmap": "twilight", "vmin": -np.pi, "vmax": np.pi}
    change = wrap(refined - given)
    kinds = {
        "Input": (given, cyclic),
        "Refined": (refined, cyclic),
        "Refined minus input": (change, canvas.about_zero(change)),
    }
    for panel, bar, (title, (values, colours)) in zip(panels, bars, kinds.items(), strict=True):
        panel.set_autoscale_on(False)
        for number, station in enumerate(shown):
            left, top = number % columns, -(number // columns) * (1 + _GAP)
            extent = (left + 0.03, left + 0.97, top - 1, top)
            how = {"origin": "lower", "aspect": "auto", "interpolation": "nearest"}
            image = panel.imshow(values[..., number].T, extent=extent, **how, **colours)
            panel.text(left + 0.03, top + 0.04, canvas.literal(phases.stations[station]), size=8)
        panel.set(title=title, xlim=(0, columns), ylim=(_GAP - rows * (1 + _GAP), _GAP))
        panel.set(xticks=[], yticks=[], facecolor="0.85")
        figure.colorbar(image, cax=bar, orientation="horizontal", label="rad")
    start, end = map(iso, phases.times_mjd_s[[0, -1]])
    low, high = phases.frequencies_hz[[0, -1]] / 1e6
    figure.suptitle(
        canvas.literal(
            f"{phases.direction}, relative to {phases.stations[phases.reference]}. Each panel has "
            f"{start} to {end} from left to right, and {low:.1f} to {high:.1f} MHz upwards"
        ),
        y=1 - 0.08 / height,
    )
    return figure
