"""A pipeline's solutions in, and better ones of the same kind out."""

from __future__ import annotations

import json
import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from ionocal.errors import InputError, listing
from ionocal.formats.checkpoint import Checkpoint
from ionocal.formats.killms import gains_writer
from ionocal.formats.model_file import model_document
from ionocal.formats.writer import TableSpec, h5parm_writer
from ionocal.jobs.blocks import BlockResult
from ionocal.jobs.execution import Runner
from ionocal.jobs.facets import Facets
from ionocal.jobs.predict import Request, calibrators_of, make_request, stream
from ionocal.jobs.refined_phases import Keeping, refined_phases
from ionocal.jobs.report import Report
from ionocal.measurements.gains import GivenGains, band_of
from ionocal.measurements.instrument import warn_if_coarse
from ionocal.measurements.survey import Survey
from ionocal.model import Model
from ionocal.physics import sky
from ionocal.predicting.gains import Amplitudes, Layout
from ionocal.prediction import Axes
from ionocal.solutions import Floats, Indices
from ionocal.threads import ahead
from ionocal.timeline import evenly, iso, split

log = logging.getLogger(__name__)
_SLOW_S = 600.0  # over which beam and sky-model errors count as constant
_MOST_SLOW_VALUES, _VALUES_PER_WRITE = 8_000_000, 2_000_000
_NOTABLE_FALLBACK = 0.1
_Write = Callable[[Indices, Floats], None]


@dataclass
class Refinement:
    """One run. Its targets are the calibrators, and then the facets that are not at one."""

    given: GivenGains
    facets: Facets
    keeping: Keeping
    request: Request
    layout: Layout
    columns: Indices  # each facet's place among the targets
    report: Report
    fallback: Floats  # (2, slot, station), as `fallback_shares` gives it
    amplitudes: Amplitudes | None
    tables: list[str] = field(default_factory=list)

    @classmethod
    def of(
        cls,
        given: GivenGains,
        found: Survey,
        facets: Facets,
        keeping: Keeping,
        reference: str | None,
        noise: float | str | None,
    ) -> Refinement:
        source, directions = given.source, facets.directions
        own = calibrators_of(directions, source.directions)
        targets = source.directions + directions.take(np.flatnonzero(own < 0))
        request = make_request(
            source, found, targets, reference=reference, fill_stations=True, noise=noise
        )
        request = replace(
            request, settings=replace(request.settings, probes=facets.probes, weigh=True)
        )
        layout, amplitudes = Layout(source.directions.radec_rad, directions.radec_rad, own), None
        if given.amplitudes:
            slots = given.amplitude_slots()
            amplitudes = Amplitudes.of(given.read_amplitudes(slots[evenly(len(slots), 4)]), layout)
        columns = np.where(own < 0, len(source.directions) + np.cumsum(own < 0) - 1, own)
        fallback = np.zeros((2, *request.axes.shape[:2]), np.float32)
        tables = ["amplitude000"] * bool(amplitudes) + ["phase000"]
        return cls(
            given,
            facets,
            keeping,
            request,
            layout,
            columns,
            request.new_report(),
            fallback,
            amplitudes,
            tables,
        )

    def write(
        self, model: Model, runner: Runner, path: Path, command: str, checkpoint: Checkpoint
    ) -> None:
        with self._writer(model, path, command, checkpoint.folder) as write:
            results = stream(self.request, model, runner, self.report, checkpoint)
            for _, blocks in groupby(results, lambda block: block.slots[0]):
                for slots, phases in self._refined(blocks):
                    write(slots, phases)
        if named := self.summary()["fallback"]["stations"]:
            log.warning(
                "the model does not beat the input, and falls back towards it, for: %s",
                listing(f"{name} ({share:.0%})" for name, share in named.items()),
            )

    def summary(self) -> dict[str, Any]:
        (new, own), axes = self.fallback, self.request.axes
        solved = self.request.survey.station_slots > 0
        by_station, by_slot = new.mean(axis=0) * solved, new[:, solved].mean(axis=1)
        edges = np.flatnonzero(np.diff(np.r_[False, by_slot > 0.5, False])).reshape(-1, 2)
        return self.report.summary() | {
            "directions": len(self.facets.directions),
            "facets": len(self.facets.directions),
            "facet_curve": [{"facets": n, "phase_rms_rad": rms} for n, rms in self.facets.curve],
            "tables": self.tables,
            "amplitudes": self.amplitudes
            and ("nearest" if self.amplitudes.weights is None else "smooth"),
            "fallback": {
                "share": float(by_slot.mean()),
                "calibrators_share": 1.0
                if self.keeping.calibrators
                else float(own[:, solved].mean()),
                "stations": {
                    name: float(x)
                    for name, x in zip(axes.stations.names, by_station, strict=True)
                    if x > _NOTABLE_FALLBACK
                },
                "times": [
                    [iso(axes.times_mjd_s[a]), iso(axes.times_mjd_s[b - 1])] for a, b in edges
                ],
            },
        }

    def _refined(self, blocks: Iterable[BlockResult]) -> Iterator[tuple[Indices, Floats]]:
        """From the blocks of one run of slots, a few slots at a time."""
        parts = [
            replace(each, mean_mtecu=each.mean_mtecu.astype(np.float32), sigma_mtecu=np.empty(0))
            for each in blocks
        ]
        block = replace(
            parts[0], mean_mtecu=np.concatenate([each.mean_mtecu for each in parts], axis=2)
        )
        del parts
        self.fallback[:, block.slots] = block.fallback
        band, source = self.given.band, self.given.source
        if not self.given.phases and not block.slots[0]:
            clock_s = block.instrument["clock_s"][:1] if "clock_s" in block.instrument else None
            warn_if_coarse(
                block.mean_mtecu[:1, :, :32], clock_s, band.frequencies_hz, source.frequency_hz
            )
        per_facet = (
            len(band.frequencies_hz) * max(len(band.polarisations), 1) * len(source.stations)
        )
        most = max(2, _MOST_SLOW_VALUES // (per_facet * len(source.directions)))
        for rows in split(source.times_mjd_s[block.slots], _SLOW_S, most):
            phases = refined_phases(
                self.given, self.request, self.layout, self.columns, self.keeping, block, rows
            )
            size = max(1, _VALUES_PER_WRITE // (per_facet * len(self.columns)))
            batches = np.split(np.arange(len(rows)), np.arange(size, len(rows), size))
            for some, found in zip(batches, ahead(phases, batches), strict=True):
                yield block.slots[rows[some]], found

    def _amplitudes(self, slots: Indices) -> Floats:
        assert self.amplitudes
        found = self.amplitudes.spread(self.given.read_amplitudes(slots))
        unit = np.array([1, 0, 0, 1], np.float32)[:, None, None] if found.shape[2] == 4 else 1
        return self.keeping.unflagged(found, unit)

    @contextmanager
    def _writer(self, model: Model, path: Path, command: str, folder: Path) -> Iterator[_Write]:
        given, source, directions = self.given, self.given.source, self.facets.directions
        if given.killms and writes_npz(path):
            closest = sky.closest(directions.radec_rad, source.directions.radec_rad)[0]
            with gains_writer(
                path, given.killms, source.slots, directions, source.facets[closest], folder
            ) as write:
                yield lambda slots, phases: write(
                    slots, phases, self._amplitudes(source.slots[slots])
                )
            return
        axes = Axes(source.times_mjd_s, source.stations, directions, source.frequency_hz)
        specs = {
            "phase000": TableSpec("phase", axes, band=given.band, order=given.order, compact=True)
        }
        if table := given.amplitudes:
            own_slots = given.amplitude_slots()
            order = table.axes if "dir" in table.axes else (*table.axes, "dir")
            own_axes = replace(axes, times_mjd_s=table.times_mjd_s[own_slots])
            specs["amplitude000"] = TableSpec(
                "amplitude", own_axes, band=band_of(table), order=order, compact=True
            )
        attributes = {
            "ionocal_command": command,
            "ionocal_model": json.dumps(model_document(model)),
        }
        with h5parm_writer(path, specs, attributes, folder) as tables:
            yield tables["phase000"].write
            if table:
                count = min(
                    len(own_slots),
                    int(np.prod(specs["amplitude000"].shape)) // _VALUES_PER_WRITE + 1,
                )
                batches = np.array_split(np.arange(len(own_slots)), count)
                found = ahead(self._amplitudes, (own_slots[rows] for rows in batches))
                for rows, values in zip(batches, found, strict=True):
                    tables["amplitude000"].write(rows, values)


def writes_npz(path: Path) -> bool:
    return path.suffix.lower() == ".npz"


def check_output(given: GivenGains, path: Path) -> None:
    if writes_npz(path) and not given.killms:
        raise InputError(f"{path}: only killMS input can give an .npz; name an .h5")
