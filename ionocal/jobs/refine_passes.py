"""The two passes of `refine` over a night: the ionosphere first, and then the gains."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from itertools import count, groupby

import numpy as np

from ionocal.formats.checkpoint import Checkpoint
from ionocal.jobs.calibrators import CalibratorSample
from ionocal.jobs.execution import Runner
from ionocal.jobs.predict import Request, stream
from ionocal.jobs.report import Report
from ionocal.judging.scores import added
from ionocal.measurements.cache import DiskCache
from ionocal.model import Model
from ionocal.refining.corrector import Corrector, PredictedTec
from ionocal.refining.piece_writer import RefinedPiece, Write
from ionocal.refining.refined_span import RefinedSpan
from ionocal.solutions import Complexes, Floats, Indices
from ionocal.threads import ahead

_VALUES_PER_WRITE = 1_500_000


def predict_night(
    request: Request, model: Model, runner: Runner, report: Report, checkpoint: Checkpoint
) -> PredictedTec:
    """Predict the TEC of every slot and target, and keep it on disk for the second pass."""
    store, held_out = DiskCache(), None
    blocks = stream(request, model, runner, report, checkpoint)
    for _, parts in groupby(blocks, lambda block: block.slots[0]):
        means = []
        for block in parts:
            means.append(block.mean_mtecu)
            held_out = added(held_out, block.held_out)
        for slot, *slot_means in zip(block.slots, *means, strict=True):
            store.put(slot, {"tec_mtecu": np.hstack(slot_means)})

    def read(slots: Indices) -> Floats:
        return np.array([store.load(slot)["tec_mtecu"] for slot in slots])

    return PredictedTec(request.matched(model), read, held_out)


def write_night(
    corrector: Corrector,
    pieces: Sequence[RefinedPiece],
    attributes: Mapping[str, str],
    runner: Runner,
    report: Report,
    sample: CalibratorSample,
) -> None:
    """Correct and judge every span, add the findings to the report, and write the pieces."""
    grid, layout = corrector.gains.grid, corrector.layout
    store, amplitude_keys = _corrected_amplitudes(corrector, pieces)
    files: dict[int, tuple[ExitStack, Write]] = {}  # each is open from its first row to its last

    def opened(number: int) -> tuple[ExitStack, Write]:
        file = stack.enter_context(ExitStack())
        write, write_amplitudes = file.enter_context(
            pieces[number].opened(layout.facets, corrector.options.copied(layout), attributes)
        )
        for key in amplitude_keys[number]:
            write_amplitudes(*store.load(key).values())
        return file, write

    report.expected = None  # that of the gains takes its place
    spans = corrector.spans
    # Fitting the next span takes about as long as judging and writing this one.
    judged = map(corrector.judged, ahead(corrector.fitted, spans, most=1))
    results = runner.tracked("Correcting", judged, len(spans))
    with ExitStack() as stack:
        for (refined, expected), slots in zip(results, spans, strict=True):
            report.add_span(slots, refined, expected, grid.covered(slots))
            sample.add(slots, refined)
            for number, rows, gains in _by_piece(corrector, refined, slots):
                files[number] = files.get(number) or opened(number)
                files[number][1](rows, gains)
                if rows[-1] == pieces[number].rows[-1]:
                    files.pop(number)[0].close()
            del refined


def _corrected_amplitudes(
    phases: Corrector, pieces: Sequence[RefinedPiece]
) -> tuple[DiskCache, dict[int, list[int]]]:
    """Return any amplitudes that have a grid of their own, and each piece's keys to its rows."""
    store, keys, numbers = DiskCache(), defaultdict(list), count()
    if pieces[0].gains.has_own_amplitude_grid:
        gains = phases.gains.of_amplitudes([piece.amplitude_rows for piece in pieces])
        options = replace(phases.options, reference=None)
        corrector = Corrector(phases.source, phases.survey, gains, phases.layout, options)
        for slots in corrector.spans:
            refined = corrector.judged(corrector.fitted(slots))[0]
            for number, rows, values in _by_piece(corrector, refined, slots):
                keys[number].append(next(numbers))
                store.put(keys[number][-1], {"rows": rows, "amplitudes": np.abs(values)})
    return store, keys


def _by_piece(
    corrector: Corrector, refined: RefinedSpan, slots: Indices
) -> Iterator[tuple[int, Indices, Complexes]]:
    """Yield a piece's number, a few of its rows, and their gains, until the span is done."""
    grid = corrector.gains.grid
    per_slot = refined.raw[0, ..., 0].size * len(refined.layout.facets)
    for some in _in_batches(len(slots), per_slot):
        gains = refined.gains(some)
        for number, rows, positions in grid.rows(slots[some]):
            # A slot may stand for many rows and channels, so those go in batches again.
            per_row = per_slot * len(grid.places[number].channel_of_row) // len(grid.frequencies_hz)
            for few in _in_batches(len(rows), per_row):
                yield number, rows[few], grid.scatter(number, gains, positions[few])


def _in_batches(total: int, values_each: int) -> list[Indices]:
    size = max(1, _VALUES_PER_WRITE // values_each)
    return np.split(np.arange(total), np.arange(size, total, size))
