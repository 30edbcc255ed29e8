"""What a person sees: the answer first, the details on request, and pictures of the phases."""

import re
import time
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

import ionocal
from ionocal.cli import progress
from ionocal.jobs import pictures
from ionocal.physics import sky
from tests.gains import MODEL, read_gains, simulated_gains, write_gains
from tests.helpers import invoke, rms, summary

GAINS = simulated_gains()[0]
REFINE = ("refine", "in.h5", "--model", "model.json", "--facets", 20, "--overwrite", "-o", "out.h5")


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_gains("in.h5", GAINS)
    ionocal.write_model(MODEL, "model.json")


def test_the_answer_comes_first_and_the_details_on_request():
    lines = invoke(*REFINE).stdout.splitlines()
    assert (lines[0].startswith("The model helped"), len(lines) <= 10) == (True, True)
    assert "DDFacet" not in str(lines)
    details = invoke(*REFINE, "--verbose").stdout
    assert all(each in details for each in ("held-out facet", "number of facets", "[Patch_3]"))
    assert "120 to 168 MHz, in 12 channels" in invoke("info", "in.h5").stdout


def test_the_table_of_calibrators_says_how_much_each_was_changed():
    noise = np.exp(0.3j * np.random.default_rng(0).normal(size=(8, 12, 16, 2)))
    noisy = GAINS.changed(np.s_[:, :, :, 3], GAINS.values[:, :, :, 3] * noise)
    write_gains("in.h5", noisy.changed(np.s_[:4, :, :, 5], np.nan))
    rows = summary(*REFINE)["calibrators"]
    change = (
        np.angle(read_gains("out.h5").values)[:, :, :, 3, 0] - np.angle(noisy.values)[:, :, :, 3, 0]
    )
    assert rows[3]["change_rad"] == pytest.approx(rms(np.angle(np.exp(1j * change))), rel=0.1)
    assert [row["name"] for row in rows if row["odd"]] == ["[Patch_5]"]


def test_a_log_moves_while_a_step_takes_long(monkeypatch):
    monkeypatch.setattr(progress, "_LONGEST_SILENCE_S", 0.01)
    lines = []
    log = progress.ProgressLog(lines.append)
    log.update("Fitting", 0, 2)
    log.update("Fitting", 1, 2)
    while sum("1/2" in line for line in lines) < 2:
        time.sleep(0.01)
    log.close()
    assert re.fullmatch(r"\d\d:\d\d:\d\d Fitting: 1/2.*, about \d+ s to go", lines[-1])


def test_an_image_file_is_as_good_as_its_centre_and_width():
    ra, dec = np.degrees(sky.field_centre(GAINS.directions.radec_rad))
    header = {"CTYPE1": "RA---SIN", "CTYPE2": "DEC--SIN", "CRVAL1": ra, "CRVAL2": dec}
    header |= {"CRPIX1": 50.5, "CRPIX2": 50.5, "CDELT1": -0.025, "CDELT2": 0.025}
    fits.writeto("image.fits", np.zeros((1, 1, 100, 100), "f4"), fits.Header(header))
    found = []
    for words in (["image.fits"], [ra, dec, 2.5]):
        summary(*REFINE, "--image", *words)
        found.append(ionocal.read_directions("out.h5"))
    assert found[0].names == found[1].names != GAINS.directions.names + found[0].names[16:]
    summary(*REFINE, "--image=image.fits")
    assert ionocal.read_directions("out.h5").names == found[0].names
    assert invoke(*REFINE, "--image", "in.h5").exit_code == 2


def test_plot_draws_the_phases_of_both_files_towards_one_direction(monkeypatch):
    summary(*REFINE)
    drawn, comparison = [], pictures.comparison
    monkeypatch.setattr(pictures, "comparison", lambda x: drawn.append(x) or comparison(x))
    summary("plot", "in.h5", "--refined", "out.h5", "--direction", "Patch_2", "-o", "figures")
    assert Path("figures/phases.png").stat().st_size > 10_000
    for phases, gains in zip(
        (drawn[0].given_rad, drawn[0].refined_rad), (GAINS, read_gains("out.h5")), strict=True
    ):
        np.testing.assert_allclose(phases, np.angle(gains.values[:, :, :, 2, 0]), atol=1e-5)
