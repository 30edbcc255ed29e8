"""A carried sky model changes in nothing but its patches, or it is refused."""

import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ionocal.errors import InputError
from ionocal.formats import lists, skymodel
from ionocal.solutions import Directions
from tests.helpers import SMALL_ARRAY
from tests.measurement_set import column, dp3, make_measurement_set

FACETS = Directions(("[west]", "[east]"), np.radians([[29.8, 50], [30.2, 50]]))
SHORT = "Name, Type, Ra, Dec, I"
LONG = f"{SHORT}, ReferenceFrequency='60e6', SpectralIndex='[]'"
ROWS = "a, POINT, 29.9deg, 50deg, 2, , [-1, 0.1]\nb, POINT, 0.5253rad, 50.00.00, 3, 150e6, [-0.7]\n"
MODELS = {
    "an old format in a comment": f"# format = {SHORT}\nformat = {LONG}\n{ROWS}",
    "a comment after the format": f"format = {LONG} # in Jy, at 60 MHz\n{ROWS}",
    "joined with cat": f"# ({LONG}) = format\n{ROWS}# ({LONG}) = format\nc{ROWS.splitlines()[0]}\n",
}
COLUMNS = {
    "Q": ["", "0.1"],
    "ReferenceFrequency='1e8'": ["", "6e7"],
    "SpectralIndex='[]'": ["", "[]", "[-0.7]", "[-0.7, 0.1,0.02]"],
    "LogarithmicSI": ["true", "false"],
    "Patch": ["", "old", "'with, comma'"],
}


def written(path, text):
    Path(path).write_text(text)
    return Path(path)


@pytest.mark.slow
@pytest.mark.parametrize("kind", MODELS)
def test_dp3_predicts_the_same_from_a_carried_sky_model(kind, tmp_path):
    old = written(tmp_path / "old.txt", MODELS[kind])
    written(tmp_path / "new.txt", skymodel.regrouped(old, FACETS))
    axes = 5.2e9 + np.array([0, 30.0]), np.radians([30, 50.0]), np.array([120e6, 160e6])
    make_measurement_set(tmp_path / "x.ms", SMALL_ARRAY.take(np.arange(4)), *axes, 30.0)
    for name in ("old", "new"):
        dp3(
            tmp_path,
            "msin=x.ms",
            f"msout={name}.ms",
            "steps=[predict]",
            f"predict.sourcedb={name}.txt",
        )
    before, after = (column(tmp_path / f"{name}.ms", "DATA") for name in ("old", "new"))
    assert np.abs(before).max() > 1
    np.testing.assert_allclose(after, before, atol=1e-5)


@settings(max_examples=60)
@given(data=st.data(), columns=st.lists(st.sampled_from([*COLUMNS]), unique=True))
def test_every_field_of_a_generated_model_stays_under_its_heading(data, columns):
    columns = ["Name", "Type", *data.draw(st.permutations(["Ra", "Dec", "I", *columns]))]
    choices = COLUMNS | {"Type": ["POINT"], "I": ["1", "2.5e-1"], "Dec": ["50deg", "+50.01.02.5"]}
    choices["Ra"] = ["29.9deg", "02:00:30.5", "0.5253rad"]
    rows = [
        {each: data.draw(st.sampled_from(choices.get(each, [f"s{n}"]))) for each in columns}
        for n in range(3)
    ]
    comma = data.draw(st.sampled_from([",", ", ", " ,\t"]))
    form = data.draw(st.sampled_from(["FORMAT = {}", "# ({}) = format", "format={} # a, b"]))
    lines = [
        "# A title",
        form.format(comma.join(columns)),
        "",
        *(comma.join(x.values()) for x in rows),
    ]
    with tempfile.TemporaryDirectory() as folder:
        path = written(Path(folder, "sky.txt"), "\n".join(lines))
        first, *rest = skymodel.regrouped(path, FACETS).splitlines()
    headings = first.removeprefix("FORMAT = ").split(", ")
    for row, line in zip(rows, rest[-3:], strict=True):
        patch = "west" if row["Ra"] == "29.9deg" else "east"
        assert line == ", ".join((row | {"Patch": patch})[each] for each in headings)
        assert set(headings) == {*row, "Patch"}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f"format = {SHORT}\n{ROWS}", "line 2: has more fields"),
        (f"format = {LONG}\n{ROWS}format = {SHORT}\n", "line 4: states another format"),
    ],
)
def test_what_cannot_be_kept_is_refused(text, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        skymodel.regrouped(written(tmp_path / "sky.txt", text), FACETS)


def test_a_patch_at_nan_lies_at_its_sources_and_rad_is_a_unit(tmp_path):
    text = (
        "format = Name, Type, Patch, Ra, Dec, I\n, , p, nan, -NaN\na, POINT, p, 1.19rad, 0.5rad, 2"
    )
    found = lists.read_directions(written(tmp_path / "sky.txt", text))
    np.testing.assert_allclose(found.radec_rad, [[1.19, 0.5]])
