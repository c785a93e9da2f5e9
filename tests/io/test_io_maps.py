"""ROS maps."""

import math
import struct
import zlib

import numpy as np
import pytest
import torch
from PIL import ExifTags, Image

from se2cuda import geometry, lift_poses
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

UNIT = {"free_thresh": 0.0, "occupied_thresh": 1.0}


@pytest.fixture
def written(tmp_path):
    def write(pixels=SHADES, name="map.pgm", saving=(), **entries):
        Image.fromarray(pixels).save(tmp_path / name, **dict(saving))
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
        (255 - SHADES, {"negate": "Yes"}, [[0, 0, 0], [0, 1, 1]]),
        (SHADES, {"negate": "no", "resolution": "0.05\t# metres"}, [[0, 0, 0], [0, 1, 1]]),
        (np.uint8([[255, 254, 253]]), UNIT | {"mode": "scale"}, [[0, 0, 1]]),
        (np.uint8([[255, 254, 253]]), UNIT, [[0, 1, 1]]),
        (SHADES, {"image": "/gone/map.pgm", "origin": "[0, 0, -nan]"}, [[0, 0, 0], [0, 1, 1]]),
        (SHADES, {"image": r"C:\maps\map.pgm"}, [[0, 0, 0], [0, 1, 1]]),
        (
            np.array([[0, 10, 50, 100, 255]], np.uint8),
            {"mode": "raw", "free_thresh": None},
            [[0, 1, 1, 1, 1]],
        ),
        (SHADES.astype(np.uint16) * 257, {"name": "deep.png"}, [[0, 0, 0], [0, 1, 1]]),
        (np.array([[[255, 255], [255, 0]]], np.uint8), {"name": "clear.png"}, [[0, 1]]),
        (np.array([[[255, 255, 0], [255, 150, 255]]], np.uint8), {"name": "rgb.png"}, [[0, 1]]),
    ],
)
def test_thresholds(written, pixels, entries, walls):
    assert read_map(written(pixels, **entries)).walls.tolist() == walls


def test_a_map_with_no_free_pixel_warns(written):
    with pytest.warns(UserWarning, match="no pixel is free"):
        assert read_map(written(**UNIT)).walls.all()


@pytest.mark.parametrize(("dtype", "white"), [(np.uint8, 255), (np.uint16, 65535)])
def test_a_transparent_grey_is_unknown(written, dtype, white):
    path = written(np.array([[white, white - 1]], dtype), "map.png")
    # By hand, since an old Pillow writes no such chunk in 16 bits. It goes after the header.
    stored, chunk = path.with_suffix(".png").read_bytes(), b"tRNS" + struct.pack(">H", white)
    framed = struct.pack(">I6sI", 2, chunk, zlib.crc32(chunk))
    path.with_suffix(".png").write_bytes(stored[:33] + framed + stored[33:])
    assert read_map(path).walls.tolist() == [[1, 0]]


@pytest.mark.parametrize("channels", [2, 4])
def test_opacity_in_sixteen_bits(written, channels):
    pixels, path = np.full((1, 3, channels), 65535, np.uint16), written(name="map.png")
    pixels[0, 1, -1], pixels[0, 2, :-1] = 60_000, 0
    path.with_suffix(".png").write_bytes(pytest.importorskip("imagecodecs").png_encode(pixels))
    assert read_map(path).walls.tolist() == [[0, 1, 1]]


@pytest.mark.parametrize("name", ["map.png", "map.tif"])
@pytest.mark.parametrize("turn", range(1, 9))
def test_exif_data_turns_nothing(written, name, turn):
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation] = turn
    assert read_map(written(SHADES, name, {"exif": exif})).walls.tolist() == [[0, 0, 0], [0, 1, 1]]


def test_a_turned_map_takes_poses_in_the_world(written):
    found = read_map(written(origin="[1, 2, 2.0]"))
    pose = geometry.product(np.array([1, 2, 2.0]), np.array([2.5 * 0.05, 0.5 * 0.05, math.pi]))
    place = {"spacing": found.spacing, "origin": found.origin, "walls": found.walls}
    assert lift_poses(pose[None], (4, 2, 3), **place)[2, 0, 2].item() == pytest.approx(1)


def test_a_large_picture_needs_a_coarse_cell(written):
    path = written(np.ones((8000, 8400), bool), "map.pbm")
    assert read_map(path, 5.0).walls.shape == (80, 84)
    with pytest.raises(ReadError, match="size limit"):
        read_map(path)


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
        ({"origin": "[0, 0, inf]"}, "origin must be a finite number"),
        ({"free_thresh": None}, "has no free_thresh"),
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
