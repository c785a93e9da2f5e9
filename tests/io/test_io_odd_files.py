"""Files that real programs write, and that are easy to misread."""

import io
import logging
import sys

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image
from samples import skip_without_codecs

from se2cuda.io import ReadError, read_images, read_picture

LEVELS = np.zeros((24, 20), np.uint8)
LEVELS[4:7, 2:15], LEVELS[8:20, 9:12] = 200, 120
INK, STACK = LEVELS / 200, np.stack([np.roll(LEVELS, k, 1) for k in range(5)])
PAGES = [Image.fromarray(page) for page in STACK]


@pytest.fixture
def path(tmp_path, caplog):
    caplog.set_level(logging.INFO, "se2cuda.io")
    return tmp_path / "file"


@pytest.mark.parametrize("big", [False, True])
def test_a_stack_that_is_cut_between_pages_is_refused_with_no_logger(path, big):
    with tifffile.TiffWriter(path, bigtiff=big) as writer:
        for page in STACK:
            writer.write(page, metadata=None)
    whole = path.read_bytes()
    logging.disable()
    try:
        for page in tifffile.TiffFile(io.BytesIO(whole)).pages[1:]:
            for extra in (0, 1, 30):
                path.write_bytes(whole[: page.offset + extra])
                with pytest.raises(ReadError, match="truncated"):
                    read_images(path)
    finally:
        logging.disable(logging.NOTSET)


@pytest.mark.parametrize("big", [False, True])
def test_a_jpeg_under_its_thumbnail(path, big):
    skip_without_codecs("jpeg")
    colour = np.dstack([LEVELS] * 3)
    with tifffile.TiffWriter(path, bigtiff=big) as writer:
        writer.write(colour[::2, ::2], subifds=1, subfiletype=1)
        writer.write(colour, compression="jpeg", compressionargs={"level": 99})
    assert np.abs(read_images(path) - INK).max() < 0.05
    with tifffile.TiffFile(path) as tiff:
        end = tiff.pages.first.subifds[0]
    path.write_bytes(path.read_bytes()[:end])
    with pytest.raises(ReadError, match="truncated"):
        read_images(path)


@pytest.mark.parametrize("compression", ["raw", "tiff_lzw"])
@pytest.mark.parametrize("imagej", [False, True])
def test_one_slice_that_keeps_the_description_of_its_stack(path, caplog, compression, imagej):
    skip_without_codecs(compression)
    tifffile.imwrite(whole := io.BytesIO(), STACK, imagej=imagej)
    with Image.open(whole) as stack:
        stack.save(path, "TIFF", compression=compression, description=stack.tag_v2[270])
    assert np.allclose(read_images(path), INK[None])
    assert not imagej or "it holds one image" in caplog.text


@pytest.mark.parametrize("marker", ["-9999", "nan", "-3.4028234663852886e+38", "65535"])
@pytest.mark.parametrize("dark", [False, True])
def test_no_data_has_no_mass(path, caplog, marker, dark):
    values = np.float32(1000 + (1 - INK if dark else INK))
    values[:, -2:] = float(marker)
    tifffile.imwrite(path, values, extratags=[(42113, "s", 0, marker, True)])
    assert np.allclose(read_images(path), INK[None], atol=1e-3) and "no data" in caplog.text


def test_a_mask_whose_ground_is_its_no_data(path):
    tifffile.imwrite(path, np.uint8(INK > 0), extratags=[(42113, "s", 0, "0", True)])
    assert np.array_equal(read_images(path)[0], INK > 0)


@pytest.mark.parametrize("count", [3, 4])
def test_grey_pages_that_are_tagged_as_colour(path, caplog, count):
    tifffile.imwrite(path, STACK[:count], photometric="rgb", planarconfig="separate")
    assert len(read_images(path)) == 1 and f"--axes nhw reads {count} grey" in caplog.text
    assert np.allclose(read_images(path, axes="nhw"), STACK[:count] / 200)


@pytest.mark.parametrize("channels", [2, 3, 4])
def test_a_png_keeps_16_bits(path, channels):
    planes = [LEVELS] * (channels - 1 + channels % 2) + [0 * INK + 65535] * (1 - channels % 2)
    encode = pytest.importorskip("imagecodecs").png_encode
    path.write_bytes(encode(np.dstack(planes).astype(np.uint16)))
    assert np.allclose(read_picture(path)[0] * 65535, LEVELS, atol=1e-2)


def test_cmyk_keeps_16_bits(path):
    inks = np.zeros((*INK.shape, 4), np.uint16)
    inks[..., 0], inks[..., 3] = 65535, LEVELS
    tifffile.imwrite(path, inks, photometric="separated")
    assert np.allclose(read_picture(path)[0], 0.701 * (1 - LEVELS / 65535), rtol=0, atol=1e-6)


@pytest.mark.parametrize("frames", [1, 3])
def test_the_default_image_of_an_animation_is_no_frame(path, frames):
    PAGES[0].save(path, "PNG", save_all=True, append_images=PAGES[1 : 1 + frames], default_image=1)
    assert np.allclose(read_images(path), STACK[1 : 1 + frames] / 200)
    assert np.allclose(read_images(path, limit=1), STACK[1:2] / 200)


def fits(*units):
    def unit(cards, data=b""):
        lines = [f"{key:8}= {value:>20} / a comment".ljust(80) for key, value in cards.items()]
        return "".join([*lines, "END"]).ljust(2880).encode() + data

    return b"".join(unit(*each) for each in units)


@pytest.mark.parametrize(("bits", "dtype"), [(8, "u1"), (16, ">i2"), (32, ">i4"), (-64, ">f8")])
@pytest.mark.parametrize("as_extension", [False, True])
def test_fits(path, bits, dtype, as_extension):
    pytest.importorskip("astropy")
    scale, zero = (300, 32768) if bits == 16 else (1, 0)  # as it stores unsigned numbers
    cards = {"BITPIX": bits, "NAXIS": 3, "NAXIS1": 20, "NAXIS2": 24, "NAXIS3": 5, "BZERO": zero}
    data = (STACK[:, ::-1].astype(int) * scale - zero).astype(dtype).tobytes()
    units = [({"SIMPLE": "T"} | cards, data)]
    if as_extension:
        units = [
            ({"SIMPLE": "T", "BITPIX": 8, "NAXIS": 0},),
            ({"XTENSION": "'IMAGE '"} | cards, data),
        ]
    path.write_bytes(whole := fits(*units))
    assert np.allclose(read_images(path), STACK / 200)
    assert bits != 16 or np.allclose(read_picture(path, limit=1), 300.0 * LEVELS / 65535)
    path.write_bytes(whole[:-1])
    with pytest.raises(ReadError, match="truncated"):
        read_images(path)


def test_fits_without_astropy_says_what_to_install(path, monkeypatch):
    monkeypatch.setitem(sys.modules, "astropy.io", None)
    path.write_bytes(fits(({"SIMPLE": "T", "BITPIX": 8, "NAXIS": 0},)))
    with pytest.raises(ReadError, match="pip install astropy"):
        read_images(path)


def test_a_newer_pickle_protocol_is_named(path):
    torch.save(torch.from_numpy(INK), path, pickle_protocol=4)
    with pytest.raises(ReadError, match="default pickle_protocol"):
        read_images(path)


def test_a_list_of_points_is_queried(path, caplog):
    np.savetxt(path, np.argwhere(LEVELS), delimiter=",", header="x,y", comments="")
    assert read_images(path).shape[2] == 2 and "not as a list of points" in caplog.text


@pytest.mark.parametrize("side", [8, 40])
def test_a_small_table_of_masses_is_not_inverted(path, caplog, side):
    masses = 1 - np.random.default_rng(0).random((side, side)) ** 5 / 2 - 0.1 * np.eye(side)
    masses -= np.linspace(0, 0.1, side)
    np.savetxt(path, masses)
    assert np.allclose(read_images(path)[0], masses / masses.max(), atol=1e-6)
    np.savetxt(path, 1 - INK)  # a clean drawing
    assert np.allclose(read_images(path)[0], 1 - INK) and "--ink dark" in caplog.text
    assert np.allclose(read_images(path, ink="dark")[0], INK)
