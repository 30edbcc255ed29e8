"""The tables of a prediction, and of simulated solutions."""

import json
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ionocal.formats.model_file import model_document
from ionocal.formats.soltab import MTECU_PER_TECU
from ionocal.formats.writer import Table, TableSpec, h5parm_writer
from ionocal.model import Model
from ionocal.prediction import Axes, Prediction
from ionocal.solutions import Band, Floats, Indices, Mask

MEAN = "tec000"
SIGMA = "tecsigma000"
OUTLIERS = "outliers000"
# The input's terms that are not TEC: the field that holds each, and its table and type.
INSTRUMENT_TABLES = {
    "phase_rad": ("phase000", "phase"),
    "clock_s": ("clock000", "clock"),
    "spectrum_rad": ("instrument000", "phase"),
}


def tec_table(axes: Axes) -> TableSpec:
    return TableSpec("tec", axes, 1 / MTECU_PER_TECU)


@dataclass(frozen=True)
class PredictionWriter:
    tables: dict[str, Table]

    def write(
        self,
        slots: Indices,
        first_direction: int,
        mean_mtecu: Floats,
        sigma_mtecu: Floats,
        instrument: dict[str, Floats],
    ) -> None:
        self.tables[MEAN].write(slots, mean_mtecu, first_direction)
        self.tables[SIGMA].write(slots, sigma_mtecu, first_direction)
        for name, values in instrument.items():
            table = self.tables[INSTRUMENT_TABLES[name][0]]
            if "dir" in table.spec.order:
                table.write(
                    slots,
                    np.where(np.isnan(mean_mtecu), np.nan, values[..., None]),
                    first_direction,
                )
            else:
                table.write(slots, values[..., None])

    def write_outliers(self, input_slots: Indices, outliers: Mask) -> None:
        self.tables[OUTLIERS].write(input_slots, outliers.astype(float))


@contextmanager
def prediction_writer(
    path: Path,
    axes: Axes,
    input_axes: Axes,
    model: Model,
    *,
    reference: str,
    command: str,
    instrument: Collection[str] = (),
    band: Band | None = None,
    folder: Path | None = None,
) -> Iterator[PredictionWriter]:
    tables = {
        MEAN: tec_table(axes),
        SIGMA: replace(tec_table(axes), kind="error"),
        OUTLIERS: TableSpec("error", input_axes),
    }
    for table, kind in (INSTRUMENT_TABLES[name] for name in instrument):
        tables[table] = TableSpec(kind, axes)
    if band and "spectrum_rad" in instrument:
        order = ("time", "freq", "ant", "pol") if band.polarisations else ("time", "freq", "ant")
        tables["instrument000"] = TableSpec("phase", axes, band=band, order=order)
    attributes = {
        "ionocal_command": command,
        "reference_station": reference,
        "ionocal_model": json.dumps(model_document(model)),
    }
    with h5parm_writer(path, tables, attributes, folder) as written:
        yield PredictionWriter(written)


def save_prediction(prediction: Prediction, path: Path) -> None:
    terms = {name: getattr(prediction, name) for name in INSTRUMENT_TABLES}
    terms = {name: values for name, values in terms.items() if values is not None}
    with prediction_writer(
        path,
        prediction.axes,
        prediction.input_axes,
        prediction.model,
        reference=prediction.reference,
        command="ionocal.write_prediction",
        instrument=terms,
        band=prediction.band,
    ) as writer:
        slots = np.arange(len(prediction.mean_mtecu))
        writer.write(slots, 0, prediction.mean_mtecu, prediction.sigma_mtecu, terms)
        writer.write_outliers(np.arange(len(prediction.outliers)), prediction.outliers)
