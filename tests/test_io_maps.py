"""ROS maps."""

import math

import numpy as np
import pytest
import torch
from PIL import Image

from se2cuda.io import ReadError, read_map

SHADES = np.array([[254, 205, 0], [254, 254, 230]], np.uint8)  # free, unknown and occupied
ENTRIES = {
    "image": "map.pgm",
    "resolution": "5e-2",
    "origin": "[-1, 2.5, 0]",
    "negate": 0,
    "occupied_thresh": 0.65,
    "free_thresh": 0.196,
}


@pytest.fixture
def written(tmp_path):
    def write(pixels=SHADES, name="map.pgm", **entries):
        Image.fromarray(pixels).save(tmp_path / name)
        entries = ENTRIES | {"image": name} | entries
        lines = (f"{key}: {value}\n" for key, value in entries.items() if value is not None)
        (tmp_path / "map.yaml").write_text("".join(lines))
        return tmp_path / "map.yaml"

    return write


def test_y_grows_with_the_row_and_the_origin_is_the_centre_of_a_cell(written):
    found = read_map(written())
    assert found.walls.dtype == torch.bool and found.walls.tolist() == [[0, 0, 0], [0, 1, 1]]
    assert (found.spacing, *found.origin) == pytest.approx((0.05, -0.975, 2.525))


@pytest.mark.parametrize(
    ("pixels", "entries", "walls"),
    [
        (SHADES, {"free_thresh": 0.05}, [[0, 0, 1], [0, 1, 1]]),
        (255 - SHADES, {"negate": 1}, [[0, 0, 0], [0, 1, 1]]),
        (255 - SHADES, {"negate": "true", "mode": "scale"}, [[0, 0, 0], [0, 1, 1]]),
        (np.array([[0, 10, 50, 100, 255]], np.uint8), {"mode": "raw"}, [[0, 0, 1, 1, 1]]),
        (SHADES.astype(np.uint16) * 257, {"name": "deep.png"}, [[0, 0, 0], [0, 1, 1]]),
        (np.array([[[255, 255], [255, 0]]], np.uint8), {"name": "clear.png"}, [[0, 1]]),
        (np.array([[[255, 255, 200], [255, 255, 0]]], np.uint8), {"name": "rgb.png"}, [[0, 1]]),
    ],
)
def test_thresholds(written, pixels, entries, walls):
    assert read_map(written(pixels, **entries)).walls.tolist() == walls


def test_thresholds_that_make_the_unknown_grey_free_warn(written):
    with pytest.warns(UserWarning, match="free_thresh"):
        assert read_map(written(free_thresh=0.25)).walls.tolist() == [[0, 0, 0], [0, 0, 1]]


@pytest.mark.parametrize("cell", [0.02, 0.05, 0.07, 0.15, 0.37, 99.0])
def test_a_cell_is_a_wall_exactly_if_it_overlaps_a_blocked_pixel(written, cell):
    blocked = np.random.default_rng(0).random((21, 30)) < 0.02
    found = read_map(written(np.where(blocked, 0, 254).astype(np.uint8)), cell)

    def overlaps(size):
        centres = (np.arange(math.ceil(size * 0.05 / cell - 1e-9)) + 0.5) * cell
        return abs(centres[:, None] - (np.arange(size) + 0.5) * 0.05) < (cell + 0.05) / 2 - 1e-9

    assert np.array_equal(found.walls, overlaps(21) @ blocked[::-1] @ overlaps(30).T)
    assert (found.spacing, *found.origin) == pytest.approx((cell, cell / 2 - 1, cell / 2 + 2.5))


@pytest.mark.parametrize(
    ("entries", "complaint"),
    [
        ({"origin": "[0, 0, 0.3]"}, "turned by a yaw of 0.3"),
        ({"origin": "3"}, r"must be \[x, y, yaw\]"),
        ({"origin": "[.nan, 0, 0]"}, "origin must be a finite number"),
        ({"resolution": None}, "has no resolution"),
        ({"resolution": -1}, "must be positive"),
        ({"free_thresh": 19}, "between 0 and 1"),
        ({"mode": "fancy"}, "mode must be one of"),
        ({"image": "gone.pgm"}, "gone.pgm: No such file"),
        ({"image": "[a]"}, "name of a file"),
        ({"origin": "[0, 0"}, "YAML file is truncated or damaged"),
    ],
)
def test_a_bad_map_is_refused_with_the_cause(written, entries, complaint):
    with pytest.raises(ReadError, match=complaint):
        read_map(written(**entries))


def test_the_picture_is_not_the_map_and_a_cell_is_not_too_fine(written):
    with pytest.raises(ReadError, match="not the YAML file of a map"):
        read_map(written().with_suffix(".pgm"))
    with pytest.raises(ReadError, match="size limit"):
        read_map(written(), 1e-9)
