"""Let Rapthor 2.1 set up an image-only run, as far as the inputs of WSClean and DP3.

It runs in Rapthor's environment. Usage: python rapthor_setup.py MS H5PARM SKYMODEL
"""

import json
import sys
from pathlib import Path

from rapthor.lib.field import Field
from rapthor.lib.parset import parset_read
from rapthor.lib.strategy import set_strategy
from rapthor.scripts import make_region_file

MANUAL = Path(__file__).parents[1] / "docs" / "pipeline.md"
STRATEGY = MANUAL.read_text().split("```py\n")[1].split("```")[0]
PARSET = """[global]
dir_working = {here}/run
input_ms = {0}
strategy = {here}/image.py
input_h5parm = {1}
input_skymodel = {2}
apparent_skymodel = {2}
regroup_input_skymodel = False
generate_initial_skymodel = False

[imaging]
grid_width_ra_deg = 2.2
grid_width_dec_deg = 2.2
"""

if __name__ == "__main__":
    Path("image.py").write_text(STRATEGY)
    files = [Path(name).absolute() for name in sys.argv[1:]]
    Path("image.parset").write_text(PARSET.format(*files, here=Path.cwd()))
    field = Field(parset_read("image.parset"))
    field.update(set_strategy(field)[-1], 1, final=True)
    sector, model = field.imaging_sectors[0], field.calibration_skymodel_file
    width_deg = 1.2 * max(2 * field.get_calibration_radius(), sector.width_ra)
    make_region_file.main(model, sector.ra, sector.dec, width_deg, width_deg, "rapthor.reg")
    inputs = {"h5parm": field.h5parm_filename, "skymodel": model, "regions": "rapthor.reg"}
    Path("inputs.json").write_text(json.dumps(inputs))
