"""The two passes of `refine` over a night: the ionosphere first, and then the gains."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from itertools import groupby
from typing import TYPE_CHECKING

import numpy as np

from ionocal.formats.checkpoint import Checkpoint
from ionocal.jobs.execution import Runner
from ionocal.jobs.other_bands import Choice
from ionocal.jobs.predict import make_request, stream
from ionocal.jobs.report import Report
from ionocal.jobs.stored_model import matched
from ionocal.judging.scores import added
from ionocal.measurements.cache import DiskCache
from ionocal.measurements.instrument import warn_if_coarse
from ionocal.physics.scene import Scene
from ionocal.refining.facets import Facets
from ionocal.refining.finishing import Finisher, Keeping
from ionocal.refining.layout import Layout
from ionocal.refining.piece_writer import RefinedPiece, Write
from ionocal.refining.spans import Night, judged_amplitudes
from ionocal.solutions import Complexes, Floats, Indices
from ionocal.threads import ahead
from ionocal.timeline import Bins

if TYPE_CHECKING:
    from ionocal.jobs.refine import Refinement

_VALUES_PER_WRITE = 1_500_000


def predict_night(
    refinement: Refinement,
    layout: Layout,
    facets: Facets,
    choice: Choice,
    runner: Runner,
    checkpoint: Checkpoint | None = None,
) -> tuple[Night, Report]:
    """Predict the TEC of every slot and target, and keep it on disk for the second pass."""
    source, survey = refinement.source, refinement.survey
    request = make_request(
        source,
        survey,
        layout.targets,
        fill_stations=True,
        noise=refinement.options.noise,
        quietly=True,
    )
    settings = replace(request.settings, probes=facets.probes, instrument=(), with_sigma=False)
    request = replace(request, settings=settings, other_bands=choice.bands)
    report = request.new_report()
    store = DiskCache()
    held_out = None
    blocks = stream(request, choice.model, runner, report, checkpoint)
    for _, parts in groupby(blocks, lambda block: block.slots[0]):
        means = []
        for block in parts:
            means.append(block.mean_mtecu)
            held_out = added(held_out, block.held_out)
        for slot, *own in zip(block.slots, *means, strict=True):
            store.put(slot, {"tec_mtecu": np.hstack(own)})

    def read_tec(slots: Indices) -> Floats:
        return np.array([store.load(slot)["tec_mtecu"] for slot in slots])

    report.losses = report.expected = None  # the gains are judged instead
    if refinement.gains.pieces[0].is_tec:
        slot = np.flatnonzero(survey.usable_slots)[:1]
        tec_mtecu = read_tec(slot)[..., : layout.calibrators]
        clock_s = source.read(slot).clock_s
        warn_if_coarse(
            tec_mtecu, clock_s, refinement.gains.grid.frequencies_hz, source.frequency_hz
        )
    model = matched(choice.model, source, choice.bands)
    return Night(source, survey, refinement.gains, model, layout, read_tec, held_out), report


@dataclass
class Tally:
    """What became of the input."""

    input_share: Floats  # (slot, station): how far the output fell back on it; NaN if it has none
    filled_share: float = 0.0  # of the output, where it had no solution


def correct_night(
    night: Night,
    report: Report,
    runner: Runner,
    pieces: Sequence[RefinedPiece],
    keeping: Keeping,
    attributes: Mapping[str, str],
) -> Tally:
    """Correct and judge every span, add the findings to the report, and write the pieces."""
    source, grid, layout = night.source, night.gains.grid, night.layout
    tally = Tally(np.full(report.input_axes.shape[:2], np.nan, np.float32))
    spans = [night.survey.bins.slots(span) for span in night.survey.bins.spans]
    with ExitStack() as stack:
        files = _OpenFiles(stack, night, pieces, keeping, attributes)
        judged_spans = runner.tracked("Correcting", ahead(night.judged, spans, most=1), len(spans))
        for judged, slots in zip(judged_spans, spans, strict=True):
            finisher = Finisher(judged, layout, source.facets, keeping)
            tally.filled_share += finisher.filled / len(source.times_mjd_s)
            if judged.output and not judged.is_borrowed:
                solved = judged.output.correction.stations.known.any(axis=(1, 2, 4))
                tally.input_share[slots] = np.where(solved, judged.output.input_share, np.nan)
            report.losses = added(report.losses, judged.judgement and judged.judgement.losses)
            report.expected = added(report.expected, judged.expected)
            for rows, gains in _batches(finisher) if pieces else ():
                for number, own_rows, positions in grid.rows(slots[rows]):
                    # A slot may stand for many rows, so those are written in batches again.
                    for some in _in_batches(len(own_rows), _size_of(pieces[number], layout)):
                        files.write(
                            number, own_rows[some], grid.scatter(number, gains, positions[some])
                        )
            del finisher, judged
    return tally


def _size_of(piece: RefinedPiece, layout: Layout) -> int:
    """Return the number of values in one of its rows."""
    cells = len(piece.gains.piece.stations) * len(layout.facets)
    return cells * len(piece.gains.channels_hz) * max(len(piece.polarisations), 1)


def _in_batches(count: int, values_each: int) -> list[Indices]:
    size = max(1, _VALUES_PER_WRITE // values_each)
    return np.split(np.arange(count), np.arange(size, count, size))


def _batches(finisher: Finisher) -> Iterator[tuple[Indices, Complexes]]:
    """Yield a span's rows and their gains, a few at a time."""
    raw = finisher.judged.raw
    for rows in _in_batches(len(raw), raw[0, ..., 0].size * len(finisher.layout.facets)):
        yield rows, finisher.gains(rows)


class _OpenFiles:
    """Keeps each piece open from its first row to its last, however many pieces there are."""

    def __init__(
        self,
        stack: ExitStack,
        night: Night,
        pieces: Sequence[RefinedPiece],
        keeping: Keeping,
        attributes: Mapping[str, str],
    ) -> None:
        self.stack, self.night, self.pieces = stack, night, pieces
        self.keeping, self.attributes = keeping, attributes
        self.open: dict[int, tuple[ExitStack, Write]] = {}

    def write(self, number: int, rows: Indices, gains: Complexes) -> None:
        piece = self.pieces[number]
        layout = self.night.layout
        if number not in self.open:
            own = self.stack.enter_context(ExitStack())
            copied = self.keeping.copied(layout)
            write, write_amplitudes = own.enter_context(
                piece.opened(layout.facets, copied, self.attributes)
            )
            self.open[number] = own, write
            if write_amplitudes:
                self._write_amplitudes(number, write_amplitudes)
        own, write = self.open[number]
        write(rows, gains)
        if rows[-1] == piece.rows[-1]:
            own.close()
            del self.open[number]

    def _write_amplitudes(self, number: int, write: Write) -> None:
        """Correct and write the amplitudes of a piece that has them on a grid of their own."""
        piece = self.pieces[number]
        night = self.night
        table, all_rows = piece.gains.amplitudes, piece.amplitude_rows
        assert table
        columns = night.gains.grid.places[number].column_of_direction
        distance_km = Scene.of(piece.gains.piece.stations).distance_km
        keeping = replace(self.keeping, reference=None)
        for span in Bins.of(table.times_mjd_s[all_rows]).spans:
            rows = all_rows[span]
            raw = piece.gains.read_amplitudes(rows)[..., columns]
            judged = judged_amplitudes(raw, table.times_mjd_s[rows], night, distance_km)
            for some, gains in _batches(
                Finisher(judged, night.layout, night.source.facets, keeping)
            ):
                write(rows[some], gains)
