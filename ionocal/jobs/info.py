"""The facts about a file of solutions."""

from typing import Any

import numpy as np

from ionocal.errors import InputError
from ionocal.formats import h5parm
from ionocal.formats.times import iso
from ionocal.measurements.reading import SolutionFile
from ionocal.measurements.survey import check_layout, survey, unusable
from ionocal.physics import sky
from ionocal.physics.geometry import distances
from ionocal.predicting.windows import cadence_s


def describe(source: SolutionFile) -> dict[str, Any]:
    table, times, places = source.table, source.times_mjd_s, source.directions.radec_rad
    found, stations = survey(source), np.array(source.stations.names)
    try:
        check_layout(source, table.key)
        problem = unusable(found)
    except InputError as error:
        problem = str(error)
    with h5parm.opened(table.path) as file:
        tables = list(h5parm.soltabs(file))
    return {
        "tables": tables,
        "soltab": table.key,
        "type": table.kind,
        "axes": table.axes,
        "slots": len(times),
        "start": iso(times[0]),
        "end": iso(times[-1]),
        "cadence_s": cadence_s(times),
        "stations": len(stations),
        "longest_baseline_km": distances(*[source.stations.itrf_km] * 2).max(),
        "directions": len(places),
        "field_centre_deg": np.degrees(sky.field_centre(places)),
        "field_radius_deg": np.degrees(sky.field_radius_rad(places)),
        "frequency_hz": source.frequency_hz,
        "flagged_share": found.flagged_share,
        "reference": stations[found.reference_slots > 0].tolist(),
        "dead_stations": stations[found.dead_slots > 0].tolist(),
        "tied_stations": stations[found.tied_slots > 0].tolist(),
        "elevation_deg": found.elevations_deg,
        "notes": found.notes,
        "problem": problem,
    }
