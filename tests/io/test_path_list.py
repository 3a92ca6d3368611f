"""Path lists of ray tracers, as people save them."""

import numpy as np
import pytest

from jaxcsi.errors import InputError
from jaxcsi.io.channels import load_channels
from tests.io.geometry import (
    AZIMUTH,
    DELAY_S,
    ELEVATION,
    USERS,
    WAVES,
)

pytestmark = pytest.mark.filterwarnings("error::jaxcsi.errors.InputWarning")


def write_path_list(folder, change=lambda text: text, encoding="utf-8"):
    """The second of four users is blocked."""
    rows = zip(DELAY_S, AZIMUTH, ELEVATION, strict=True)
    users = [f"90 {t} -100.0 0 0 {azimuth} {elevation}\n" for t, azimuth, elevation in rows]
    positions = "".join(f"{x} {y} {z}\n" for x, y, z in np.insert(USERS, 1, 5, axis=0))
    texts = {"paths.txt": "<ue>\n".join([users[0], "", *users[1:]])}
    for name, text in (texts | {"UE_pos.txt": "UE positions (x y z)\n" + positions}).items():
        (folder / name).write_bytes(change(text).encode(encoding))


@pytest.mark.parametrize(
    ("change", "encoding"),
    [
        (str, "utf-8"),
        (str.upper, "utf-8-sig"),
        (lambda text: text.replace("\n", " \r\n\r\n"), "utf-16"),
        (lambda text: "Run 7 of the site\n" + text.replace(" ", ", "), "utf-8"),
        (lambda text: text.replace(" ", "\t").replace(".0\t", "\t").rstrip(), "utf-8"),
        (lambda text: text + "<ue>\n", "utf-8"),
        (lambda text: text.replace(" ", ";").replace("-100.0", "-100,0"), "utf-8"),
        (lambda text: text.replace(" ", ";").replace(".", ","), "utf-8"),
        (lambda text: text.replace(" ", "\t").replace(".", ","), "utf-16"),
    ],
)
def test_path_list_however_it_is_saved(tmp_path, change, encoding):
    write_path_list(tmp_path, change, encoding)
    for source in (tmp_path, tmp_path / "paths.txt"):
        channels = load_channels(source, "2x4")
        np.testing.assert_allclose(channels.gain[[0, 2, 3], 0], 1e-5j * WAVES, rtol=1e-6)
        np.testing.assert_array_equal(channels.position_m[[0, 2, 3]], USERS)
        assert not channels.gain[1].any()


def test_positions_follow_their_header(tmp_path):
    write_path_list(tmp_path, lambda text: text.replace("x y z", "z x y"))
    np.testing.assert_array_equal(load_channels(tmp_path).position_m[0], np.roll(USERS[0], -1))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("-100.0", "-1,000.0", "line 1.*thousands separators"),
        (" 0 0 ", " 1,250 0 ", "line 1.*decimal commas or part thousands"),
        ("-100.0 0 0", "-100,0 1.250 0", "line 1.*thousands separators"),
        ("-100.0", "NaN", "paths.txt, line 1"),
        ("<ue>\n<ue>", "<ue>", "3 users, but UE_pos.txt has 4"),
        (str(ELEVATION[0]), "105", "from the horizon"),
    ],
)
def test_path_list_mistakes(tmp_path, old, new, message):
    write_path_list(tmp_path, lambda text: text.replace(old, new))
    with pytest.raises(InputError, match=message):
        load_channels(tmp_path)


@pytest.mark.parametrize(
    "text", ["{0}<ap>\n{1}<ue>\n{2}<ap>\n{3}", "{0}<ue>\n{2}<ap>\n{1}<ue>\n{3}"]
)
def test_path_list_of_two_stations(tmp_path, text):
    (tmp_path / "UE_pos.txt").write_text("10 0 1\n11 0 1\n")
    (tmp_path / "paths.txt").write_text(text.format(*(f"9 {n}e-7 0 0 0 0 0\n" for n in "1234")))
    for station, expected in enumerate([[1e-7, 3e-7], [2e-7, 4e-7]]):
        channels = load_channels(tmp_path, "1x1", station=station)
        assert channels.delay_s.ravel().tolist() == expected
        assert f"Of 2 stations only number {station}" in channels.notes[0]
