"""Arrays, in each container and of each shape, and grids of numbers as text."""

import gzip
import io
import logging
import zipfile

import numpy as np
import pytest
import torch
from numpy.lib import format as npy
from scipy.ndimage import zoom

from se2cuda.io import ReadError, read_images, read_npy

INK = np.zeros((20, 34))
INK[2:18, 3], INK[17, 3:30], INK[5, 9:12] = 1, 0.5, 0.25
RGB = np.dstack([INK] * 3)
STACK = np.stack([np.roll(INK, k, 1) for k in range(5)])


@pytest.fixture
def read(tmp_path, caplog):
    def saved_and_read(array, **options):
        np.save(tmp_path / "a.npy", array)
        with caplog.at_level(logging.INFO):
            return read_images(tmp_path / "a.npy", **options)

    return saved_and_read


@pytest.mark.parametrize(
    ("array", "right"),
    [
        (INK[..., None], INK),
        (RGB, INK),
        ((255 * RGB).astype(np.int32), (255 * INK).astype(int) / 255),
        (np.dstack([1 - RGB, np.ones_like(INK)]), INK),
        (np.dstack([0 * RGB + 0.3, INK]), INK),
        (np.stack([STACK] * 3, -1), STACK),
        (np.asfortranarray(np.stack([STACK] * 3, 1)), STACK),
        (1e308 * INK, INK),
        (1 - INK, 1 - INK),
        (1 + INK, (1 + INK) / 2),
        (0 * INK + 7, 0 * INK + 1),
        (INK.astype(np.float16), INK),
    ],
)
def test_shapes_and_ranges(read, array, right):
    assert np.allclose(read(array), right.reshape(-1, *INK.shape), atol=1e-6)


@pytest.mark.parametrize(
    ("array", "ink"),
    [
        (2 * INK - 1, "light"),
        (-INK, "dark"),
        (1e308 * (2 * INK - 1), "light"),
        ((200 * INK - 100).astype(np.int8), "light"),
    ],
)
def test_negative_numbers_are_refused_unless_a_flag_names_the_ink(read, array, ink):
    with pytest.raises(ReadError, match=r"cannot be negative.*--ink light"):
        read(array)
    assert np.allclose(read(array, ink=ink), INK, atol=1e-6)


@pytest.mark.parametrize("start", [0, 1.7e9])
def test_a_table_of_poses_is_no_image(read, start):
    t = np.arange(200) / 10
    poses = np.c_[start + t, np.cos(t), np.sin(t), 0 * t, 0 * t, 0 * t, np.sin(t), np.cos(t)]
    for table in (poses, poses.T):
        with pytest.raises(ReadError, match="lift_poses"):
            read(table)


def test_masses_lose_only_a_slight_undershoot(read, caplog):
    rung = zoom(np.pad(INK, 20), 2)
    assert np.allclose(read(rung), rung.clip(0) / rung.max(), atol=1e-6)
    assert "slightly negative" in caplog.text
    assert np.allclose(read(1e9 + INK, ink="light"), INK, atol=1e-6)


def test_colour_is_weighed_as_in_a_picture(tmp_path):
    np.save(tmp_path / "a.npy", np.tile(np.eye(3), (5, 2, 1)))
    assert np.allclose(read_npy(tmp_path / "a.npy")[0, 0, :3], [0.299, 0.587, 0.114])


@pytest.mark.parametrize(
    ("array", "usual", "axes", "other"),
    [
        (STACK[:3], (3, 20, 34), "chw", np.tensordot([0.299, 0.587, 0.114], STACK[:3], 1)[None]),
        (np.dstack(STACK) + np.eye(34, 5), (20, 34, 5), "hwn", STACK + np.eye(5, 34)[:, None]),
        (np.dstack(STACK[:3]), (1, 20, 34), "hwn", STACK[:3]),
        (np.eye(9, 784), (9, 28, 28), "hw", np.eye(9, 784)[None]),
    ],
)
def test_a_shape_with_two_meanings(read, caplog, array, usual, axes, other):
    assert read(array).shape == usual and f"--axes {axes} " in caplog.text
    caplog.clear()
    assert np.allclose(read(array, axes=axes), other / other.max((1, 2), keepdims=True))
    assert not caplog.text


def test_axes_are_checked(read):
    with pytest.raises(ValueError, match="axes must have h and w"):
        read(INK, axes="hh")
    with pytest.raises(ReadError, match="does not suit --axes chw"):
        read(STACK, axes="chw")
    assert np.array_equal(read(np.dstack(STACK), axes="hwn", limit=2), STACK[:2])


@pytest.mark.parametrize(("scale", "ground"), [(1, 0), (-1, 1), (2000, -1000)])
def test_undershoot_does_not_lift_the_ground(read, caplog, scale, ground):
    rung = zoom(np.pad(INK, 20), 2)
    assert rung.min() < -0.05
    assert np.allclose(
        read(scale * rung + ground, ink="light" if scale > 0 else "dark"),
        rung.clip(0) / rung.max(),
        atol=1e-6,
    )
    assert "undershoot" in caplog.text
    assert np.allclose(
        read(rung, ink="light", ground="keep"), (rung - rung.min()) / np.ptp(rung), atol=1e-6
    )


def test_signed_data_is_only_stretched_if_light_is_the_ink(read):
    signed = INK - INK[::-1, ::-1]
    assert np.allclose(read(signed, ink="light"), (signed + 1) / 2)


def test_a_blank_frame_is_passed_over(read, caplog):
    frames = STACK.copy()
    frames[[0, 3]] = 0
    assert np.array_equal(read(frames), STACK[[1, 2, 4]])
    assert "passed over as blank, of its 5 images: 1, 4" in caplog.text


TENSOR = torch.from_numpy(INK)
ARCHIVES = {
    "npz": lambda file: np.savez(file, INK),
    "compressed": lambda file: np.savez_compressed(file, picture=RGB),
    "tensor": lambda file: torch.save(TENSOR, file),
    "view": lambda file: torch.save(torch.from_numpy(STACK.T.copy()).permute(2, 1, 0)[0], file),
    "bfloat16": lambda file: torch.save(TENSOR.bfloat16()[None, None], file),
    "parameter": lambda file: torch.save(torch.nn.Parameter(TENSOR), file),
    "dict": lambda file: torch.save({"epoch": 3, "image": TENSOR}, file),
}


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("how", ARCHIVES)
def test_an_archive_of_one_array(tmp_path, how, pack):
    ARCHIVES[how](file := io.BytesIO())
    (path := tmp_path / ("a" if pack is bytes else "a.gz")).write_bytes(pack(file.getvalue()))
    assert np.allclose(read_images(path), INK)


class Tripwire:
    def __reduce__(self):
        return pytest.fail, ("it was unpickled",)


def header_alone(file):
    with zipfile.ZipFile(file, "w") as archive, archive.open("a.npy", "w") as member:
        npy.write_array_header_1_0(
            member, {"descr": "u1", "fortran_order": False, "shape": (9000, 9000)}
        )


def zipped_text(file):
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("notes.txt", "hello")


@pytest.mark.parametrize(
    ("cause", "save"),
    [
        ("Object arrays cannot be loaded", lambda file: np.savez(file, np.array([Tripwire()]))),
        ("never unpickled", lambda file: torch.save([TENSOR, Tripwire()], file)),
        (
            "its content is not",
            lambda file: torch.save(Tripwire(), file, _use_new_zipfile_serialization=False),
        ),
        (r"2 arrays \['x', 'y'\]", lambda file: np.savez(file, x=INK, y=INK)),
        (r"2 arrays \['x', 'y'\]", lambda file: torch.save({"x": TENSOR, "y": TENSOR}, file)),
        ("not dense real", lambda file: torch.save(TENSOR * 1j, file)),
        ("not a tensor", lambda file: torch.save(3, file)),
        ("truncated", header_alone),
        ("size limit", lambda file: torch.save(torch.ones(1).expand(10**5, 10**5), file)),
        ("unpack it", zipped_text),
    ],
)
def test_an_archive_that_is_refused(tmp_path, cause, save):
    with (tmp_path / "a").open("wb") as file:
        save(file)
    with pytest.raises(ReadError, match=cause):
        read_images(tmp_path / "a")


def text(separator=",", cell=str, before="", row=lambda k: "", after="\n"):
    rows = (row(k) + separator.join(map(cell, line)) + after for k, line in enumerate(INK.tolist()))
    return before + "".join(rows)


def with_comma(value):
    return str(value).replace(".", ",")


COUNT = ",".join(map(str, range(34))) + "\n"
TABLES = {
    **{repr(separator): text(separator) for separator in (",", ";", "\t", "|", " ", ", ", "   ")},
    "savetxt": text(" ", "{:.18e}".format, "# made today\n"),
    "decimal comma": text(";", with_comma, "sep=;\n"),
    "decimal comma and tab": text("\t", with_comma),
    "decimal comma and space": text(" ", with_comma),
    "quoted": text(",", lambda value: f'"{with_comma(value)}"'),
    "padded": text(after=",,\r\n,,,,\r\n"),
    "title and names": text(before="Scan 3, left eye\n\n" + ",".join(["pixel"] * 34) + "\n"),
    "pandas": text(before="," + COUNT, row=lambda k: f"{k},"),
    "pandas without an index": text(before=COUNT),
    "R": text(
        " ", before=" ".join(f'"V{k}"' for k in range(34)) + "\n", row=lambda k: f'"{k + 1}" '
    ),
    "coordinates": text(
        before="," + ",".join(f"{k / 8}" for k in range(34)) + "\n", row=lambda k: f"{k / 8},"
    ),
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
@pytest.mark.parametrize("how", TABLES)
def test_a_grid_as_text(tmp_path, how, encoding):
    (tmp_path / "a").write_bytes(TABLES[how].encode(encoding))
    assert np.array_equal(read_images(tmp_path / "a"), INK[None])


def test_digits_in_rows_with_their_labels(tmp_path):
    rows = np.hstack([[[7], [2], [1]], np.eye(3, 784)])
    np.savetxt(tmp_path / "a.csv", rows, "%d", ",", header="label" + ",pixel" * 784, comments="")
    assert np.array_equal(
        read_images(tmp_path / "a.csv", limit=2), np.eye(2, 784).reshape(2, 28, 28)
    )


@pytest.mark.parametrize(
    ("cause", "content"),
    [
        ("line 3 has 2 cells, but line 1 has 3", "5,0,2\n0,1,2\n1,2\n"),
        ("line 2, column 2 holds nothing", "5,0,2\n0,,2\n1,2,1\n"),
        ("line 3, column 3 holds 'n/a'", "5,0,2\n0,1,2\n1,2,n/a\n"),
        ("line 1, column 3 holds 'n/a'", "5,0,n/a\n0,1,2\n1,2,1\n"),
        ("line 1, column 1 holds nothing", ",7,3,9\n1,2,3,4\n5,1,2,3\n2,8,1,0\n"),
        ("line 1, column 1 holds nothing", ",0,2\n0,1,2\n1,2,1\n"),
        ("line 2 holds 1,234, which may be", "5;0;2\n0;1,234;2\n"),
        ("line 2 holds 1.234, which may be", "5;0;2\n0;1.234;2\n"),
        ("line 2, column 1 holds '#DIV/0!'", "5,0,2\n#DIV/0!,1,2\n1,2,1\n"),
        ("NaN", "5 0 2\n0 nan 2\n"),
    ],
)
def test_a_grid_that_is_refused(tmp_path, cause, content):
    (tmp_path / "a").write_text(content)
    with pytest.raises(ReadError, match=cause):
        read_images(tmp_path / "a")


def test_a_grid_over_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr("se2cuda.io.files.MOST_PIXELS_AN_IMAGE", 600)
    (tmp_path / "a").write_text(text())
    with pytest.raises(ReadError, match="size limit"):
        read_images(tmp_path / "a")


def test_axes_keep_a_row_that_looks_like_a_header(tmp_path):
    (tmp_path / "a").write_text(text(before=COUNT))
    assert np.allclose(read_images(tmp_path / "a", axes="hw")[0, 0], np.arange(34) / 33)
