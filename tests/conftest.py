import gc
import os

import pytest
from hypothesis import settings

# The suite runs in several processes; tests of threading raise the limit themselves.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
# TensorFlow leaves a million objects in each of them, which every full collection goes through.
gc.set_threshold(50_000, 20, 50)
os.environ.setdefault("TF_USE_LEGACY_KERAS", "1")  # as the command line does, to load only one
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture
def job(tmp_path, monkeypatch):
    """A directory with in.h5, model.json and targets.csv, and the simulation behind them."""
    import ionocal
    from ionocal.formats.lists import format_directions
    from tests.helpers import model_of, simulated, write_h5parm

    drawn = simulated()
    monkeypatch.chdir(tmp_path)
    write_h5parm("in.h5", drawn.solutions)
    ionocal.write_model(model_of("dawn"), "model.json")
    (tmp_path / "targets.csv").write_text(format_directions(drawn.truth.directions))
    return drawn
