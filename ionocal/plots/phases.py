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
    figure, panels = canvas.panels(1, 3, (16, 1.6 + 5.2 * rows / columns * 0.8))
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
    for panel, (title, (values, colours)) in zip(panels[0], kinds.items(), strict=True):
        for number, station in enumerate(shown):
            left, top = number % columns, -(number // columns) * (1 + _GAP)
            edges = (left + 0.03, left + 0.97, top - 1, top)
            how = {"origin": "lower", "aspect": "auto", "interpolation": "nearest"}
            image = panel.imshow(values[..., number].T, extent=edges, **how, **colours)
            panel.text(left + 0.03, top + 0.04, canvas.literal(phases.stations[station]), size=8)
        panel.set(title=title, xlim=(0, columns), ylim=(_GAP - rows * (1 + _GAP), _GAP))
        panel.set(xticks=[], yticks=[], facecolor="0.85")
        figure.colorbar(image, ax=panel, location="bottom", label="rad", aspect=40, pad=0.01)
    start, end = map(iso, phases.times_mjd_s[[0, -1]])
    low, high = phases.frequencies_hz[[0, -1]] / 1e6
    figure.suptitle(
        canvas.literal(
            f"{phases.direction}, relative to {phases.stations[phases.reference]}. Each panel has "
            f"{start} to {end} from left to right, and {low:.1f} to {high:.1f} MHz upwards"
        )
    )
    return figure
