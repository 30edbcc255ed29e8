"""The facts about a file of solutions."""

from typing import Any

import numpy as np

from ionocal.errors import InputError
from ionocal.formats import h5parm, hdf5
from ionocal.jobs.opening import require_memory
from ionocal.measurements.reading import SolutionSet
from ionocal.measurements.survey import check_layout, survey, unusable
from ionocal.physics import sky
from ionocal.physics.geometry import distances
from ionocal.timeline import cadence_s, iso

_MOST_VALUES = 5_000_000  # of a larger table only a sample is read


def describe(source: SolutionSet) -> dict[str, Any]:
    table, times, places = source.table, source.times_mjd_s, source.directions.radec_rad
    whole = len(times) * source.values_per_slot <= _MOST_VALUES
    found = survey(source, whole)
    stations = np.array(source.stations.names)
    try:
        check_layout(source, table.key)
        require_memory(source, table.key)
        problem = unusable(found)
    except InputError as error:
        problem = str(error)
    tables = [table.key]
    if hdf5.is_hdf5(table.path):
        with hdf5.opened(table.path) as file:
            tables = list(h5parm.soltabs(file))
    return {
        "files": [piece.path for piece in source.pieces],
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
        "band_hz": source.grid.frequencies_hz[[0, -1]],
        "channels": len(source.grid.frequencies_hz),
        "sampled": not whole,
        "flagged_share": found.flagged_share,
        "reference": stations[found.reference_slots > 0].tolist(),
        "dead_stations": stations[found.dead_slots > 0].tolist(),
        "tied_stations": stations[found.tied].tolist(),
        "elevation_deg": found.elevations_deg,
        "notes": found.notes,
        "problem": problem,
    }
