import contextlib
import json

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import ionocal
from ionocal.formats.lists import format_directions, read_stations
from ionocal.formats.model_file import model_document
from ionocal.formats.regions import format_regions
from ionocal.solutions import Directions
from tests.helpers import model_of

PLAIN = "name,ra,dec\nCyg A,352.5,-0.5\n007,15.25,45.125\n"
SAME = {
    "plain": PLAIN,
    "spreadsheet": "sep=;\r\nTargets (RA, Dec);;\r\n;;\r\nDEC;Name;RA (deg);flux\r\n-0,5;Cyg A;-7,5;1\r\n;;\r\n45,125;007;15,25;\r\n",
    "quoted commas": 'name,ra,dec\n"Cyg A","352,5","\u22120,5"\n007,"15,25","45,125"',
    "tabs": "# name\tRAJ2000\tDEJ2000\rCyg A\t23:30:00\t-00:30:00\r007\t01 01 00\t+45 07 30\r",
    "symbols": "name|ra|dec\nCyg A|23h30m00s|-0°30'00\"\n007|15d15m|45.07.30.0\n",
    "hours": "name,ra_hours,dec\nCyg A,23.5,-.5\n007,1.0166666666667,45.125\n",
    "units row": "name,ra,dec\n,h,deg\nCyg A,23.5,-.5\n007,1.0166666666667,45.125\n",
    "no header": '"Cyg A" 352.5 -0.5\n007   15.25  45.125\n',
    "regions": "fk5\npolygon(352,-1 353,-1, 353,0) # text=x\npoint(1,1)\npoint(352.5,-0.5) # text={Cyg A}\ncircle(1:01:00,45:07:30,5\") # text='007'",
    "sky model": "FORMAT = Name, Type, Patch, Ra, Dec, I='1', SpectralIndex='[]'\n , , Cyg A, -0:30:00, -00.30.00\ns, POINT, Cyg A, 1:0:0, 1.0.0, 2, [1, 2]\n007, POINT, , 15.25deg, 45d07m30s\n",
}
MODEL = json.dumps(model_document(model_of("dawn")))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("kind", SAME)
def test_every_spelling_gives_the_same_directions(tmp_path, kind, encoding):
    text = SAME[kind].replace("\u2212", "-") if encoding == "cp1252" else SAME[kind]
    (tmp_path / "list").write_bytes(text.encode(encoding))
    found = ionocal.read_directions(tmp_path / "list")
    assert found.names == ("Cyg A", "007")
    np.testing.assert_allclose(np.degrees(found.radec_rad), [[352.5, -0.5], [15.25, 45.125]])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("name,ra,dec\na,15,5,45,2\n", "line 2: has 5 fields"),
        ("name,ra,dec\na,15,95\n", "beyond 90"),
        ("name,ra,dec\na,15:61:00,5\n", "impossible minutes"),
        ("name,ra,dec\na,1,2\nb,nan,5\n", "line 3"),
        ("name,ra,dec\na,1,2\na,3,4\n", "twice"),
        (f"name,ra,dec\n{'x' * 128},1,2\n", "cannot hold"),
        ("name,ra,dec\nBoötes,1,2\n", "cannot hold"),
        ("galactic\npoint(1,2)\n", "must be fk5"),
        ("format = Name, Type, Ra, Dec\na, POINT, 1.2, 0.5\n", "radians to DP3"),
        ("", "found no table"),
        ("name,ra,dec\n", "line 1 names the columns, but no row"),
        ("name,ra,dec\n,arcmin,arcmin\na,1,2\n", "line 1 names the columns, but no row"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, text, cause):
    (tmp_path / "list").write_text(text, encoding="utf-8")
    with pytest.raises(ionocal.InputError, match=cause):
        ionocal.read_directions(tmp_path / "list")


def test_a_bare_polygon_is_its_centroid_and_a_bare_patch_its_flux_weighted_mean(tmp_path):
    (tmp_path / "a").write_text("fk5\npolygon(359,-1, 0,-1, 1,-1, 1,1, 359,1)")
    (tmp_path / "b").write_text(
        "format = Name, Patch, Ra, Dec, I\na, p, 359deg, 0deg, 3\nb, p, 3deg, 0deg, 1"
    )
    for name in "ab":
        np.testing.assert_allclose(
            np.sin(ionocal.read_directions(tmp_path / name).radec_rad), 0, atol=1e-5
        )


def test_station_coordinates_with_thousands_separators(tmp_path):
    (tmp_path / "list").write_text("Station;X (m);Y;Z\nA;3.826.896,5;460 979,25;5,064,657\n")
    np.testing.assert_allclose(
        read_stations(tmp_path / "list").itrf_km * 1e3, [[3826896.5, 460979.25, 5064657]]
    )


NAMES = st.text(
    st.characters(min_codepoint=32, max_codepoint=126, exclude_characters="'"),
    min_size=1,
    max_size=20,
)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    NAMES.filter(lambda name: name == name.strip()), st.floats(0.01, 6.28), st.floats(-1.57, 1.57)
)
def test_names_and_places_survive_writing(tmp_path, name, ra, dec):
    directions = Directions((name,), np.array([[ra, dec]]))
    for text in (
        format_directions(directions),
        format_regions(tmp_path, directions, [np.eye(3, 2)]),
    ):
        (tmp_path / "list").write_text(text)
        found = ionocal.read_directions(tmp_path / "list")
        assert found.names == (name,)
        np.testing.assert_allclose(found.radec_rad, directions.radec_rad, atol=1e-9)


@settings(max_examples=400, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.sampled_from([*SAME.values(), MODEL, "name,x,y,z\nA,3826896,460979,5064657\n"]), st.data()
)
def test_damaged_text_is_refused_or_read_as_valid(tmp_path, text, data):
    for _ in range(data.draw(st.integers(1, 3))):
        at = data.draw(st.integers(0, len(text)))
        insert = data.draw(
            st.sampled_from(["1e999", "9" * 400])
            | st.text('0123456789.,:;-e"\n()[]{}#= \0é', max_size=3)
        )
        text = text[:at] + insert + text[at + data.draw(st.integers(0, 4)) :]
    (tmp_path / "file").write_text(text, encoding="utf-8")
    with contextlib.suppress(ionocal.InputError):
        assert np.all(
            np.abs(ionocal.read_directions(tmp_path / "file").radec_rad) <= [2 * np.pi, np.pi / 2]
        )
    with contextlib.suppress(ionocal.InputError):
        assert np.isfinite(read_stations(tmp_path / "file").itrf_km).all()
    with contextlib.suppress(ionocal.InputError):
        assert ionocal.read_model(tmp_path / "file").segments[0].ionosphere.bottom_km >= 0


def test_a_row_that_looks_like_a_comment_is_named(tmp_path, caplog):
    (tmp_path / "t.csv").write_text(
        '# my targets\nname,ra,dec\n a ,1,2\n#1,3,4\n"#2",5,6\n# a remark\n'
    )
    assert ionocal.read_directions(tmp_path / "t.csv").names == ("a", "#2")
    assert ["line 4 (#1,3,4)" in record.getMessage() for record in caplog.records] == [True]
