"""Let Rapthor 2.1 set up a run, as far as the inputs of its workflows, none of which is started.

It runs in Rapthor's environment. Usage: python rapthor_setup.py old|new. The old run is the first
and the final cycle of its `selfcal` strategy. The new one is the manual's recipe.
"""

import json
import re
import sys
from pathlib import Path

import lsmtool
import numpy as np
from rapthor.lib.field import Field
from rapthor.lib.parset import parset_read
from rapthor.lib.strategy import set_strategy
from rapthor.operations.image import Image
from rapthor.operations.predict import PredictDD
from rapthor.process import chunk_observations
from rapthor.scripts import make_region_file
from rapthor.scripts.normalize_flux_scale import create_normalization_h5parm

MANUAL = (Path(__file__).parents[1] / "docs" / "pipeline.md").read_text()
HERE = Path.cwd()
CALIBRATORS = 10
OLD = """[global]
strategy = selfcal
input_skymodel = all.skymodel
apparent_skymodel = all.skymodel
generate_initial_skymodel = False
"""
SHARED = """dir_working = {}
input_ms = sky.ms

[imaging]
grid_width_ra_deg = 2.2
grid_width_dec_deg = 2.2
"""


def printed(language):
    return re.search(f"```{language}\n(.*?)```", MANUAL, re.DOTALL)[1]


def started(name, settings):
    Path(f"{name}.parset").write_text(settings + SHARED.format(HERE / name))
    field = Field(parset_read(f"{name}.parset"))
    steps = set_strategy(field)
    chunk_observations(field, steps[-1:], 1.0)
    return field, steps


def old():
    """Stand in for what the first cycle's workflows leave: a sky model and a flux scale."""
    field, steps = started("old", OLD)
    field.update(steps[0] | {"max_directions": CALIBRATORS}, 1)
    sector = field.imaging_sectors[0]
    sector.image_skymodel_file_true_sky = sector.predict_skymodel_file
    sector.image_skymodel_file_apparent_sky = sector.predict_skymodel_file
    scale = HERE / "old/solutions/normalize_1" / f"{sector.name}_normalize.h5"
    scale.parent.mkdir(parents=True)
    band = np.array([120e6, 170e6]), np.array([1.2, 1.1])
    create_normalization_h5parm("sky.ms/ANTENNA", "sky.ms/FIELD", str(scale), *band)
    field.normalize_h5parm, field.apply_normalizations = str(scale), steps[0]["do_normalize"]
    final = {"max_directions": CALIBRATORS, "peel_outliers": steps[0]["peel_outliers"]}
    field.update(steps[-1] | final, 2, final=True)
    field.h5parm_filename = str(HERE / "field-solutions.h5")
    return field


def new():
    Path("image.py").write_text(printed("py").replace("/first/run", str(HERE / "old")))
    field, steps = started("new", printed("ini"))
    field.update(steps[-1], 1, final=True)
    return field


def inputs_of(operation):
    operation.setup()
    return operation.input_parms


if __name__ == "__main__":
    name = sys.argv[1]
    field = {"old": old, "new": new}[name]()
    field.image_pol, field.skip_final_major_iteration = "I", False
    predict = inputs_of(subtraction := PredictDD(field, 2))
    subtraction.finalize()
    image = inputs_of(Image(field, 2))
    (peeled,) = (each["path"] for each in predict["sector_skymodel"])
    place = (image[key][0] for key in ("ra_mid", "dec_mid", "width_ra", "width_dec"))
    make_region_file.main(image["skymodel"]["path"], *place, f"{name}-facets.reg")
    names = lsmtool.load(peeled).getColValues("Name")
    found = {
        "models": [field.source_skymodel_file, field.calibration_skymodel_file],
        "h5parm": predict["h5parm"]["path"],
        "regions": f"{name}-facets.reg",
        "peeled": peeled,
        "patches": predict["sector_patches"][0],
        "alike": {
            "outliers": sorted(map(str, names)) if predict["peel_outliers"] else [],
            "subtracted with": [predict["dp3_applycal_steps"], predict["normalize_h5parm"]],
            "imaged with": [image["prepare_data_applycal_steps"], image["input_normalize_h5parm"]],
            "derives a scale": field.do_normalize,
        },
    }
    Path(f"{name}.json").write_text(json.dumps(found))
