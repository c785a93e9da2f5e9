import gzip
import io

import numpy as np
import pytest
import tifffile
from PIL import Image
from samples import skip_without_codecs

from se2cuda.io import ReadError, read_images, read_picture

INK = np.zeros((32, 44))
INK[2:28, 3:6], INK[27:30, 3:40], INK[5:9, 19:22] = 1, 0.5, 0.25
GREY, RGB = (200 * INK).astype(np.uint8), np.dstack([INK] * 3)
STACK = np.stack([np.roll(GREY, k, 1) for k in range(5)])
TYPES = ["u1", "u2", "u4", "u8", "i1", "i2", "i4", "i8", "f2", "f4", "f8"]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.tif"


@pytest.mark.parametrize("compression", [None, "zlib", "lzw", "zstd"])
@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("dtype", TYPES)
def test_every_type_of_sample(path, dtype, order, compression):
    skip_without_codecs(compression)
    levels = (100 * INK - (0 if dtype[0] == "u" else 20)).astype(dtype)
    for samples, photometric in ((levels, "minisblack"), (np.dstack([levels] * 3), "rgb")):
        tifffile.imwrite(
            path, samples, byteorder=order, compression=compression, photometric=photometric
        )
        assert np.allclose(read_images(path), INK[None], atol=1e-6)


ALPHA = (4 * INK).astype(np.uint8) * 60
WAYS = {
    "predictor": (INK.astype("f4"), {"compression": "zlib", "predictor": True}),
    "tiles": (GREY, {"tile": (16, 16), "bigtiff": True}),
    "planes": (np.stack([GREY] * 3), {"photometric": "rgb", "planarconfig": "separate"}),
    "large offset": ((4 * INK + 4e9).astype("u4"), {}),
    "min-is-white": (GREY.astype("u2") * 300, {"photometric": "miniswhite"}),
    "palette": (
        (4 * INK).astype("u1"),
        {"colormap": np.tile(np.arange(256, dtype="u2") * 256, (3, 1))},
    ),
    "alpha": (
        np.dstack([0 * GREY + 255, ALPHA]),
        {"photometric": "minisblack", "extrasamples": ["unassalpha"]},
    ),
    "premultiplied": (
        np.dstack([ALPHA] * 4),
        {"photometric": "rgb", "extrasamples": ["assocalpha"]},
    ),
    "spare sample": (
        np.dstack([GREY] * 3 + [0 * GREY]),
        {"photometric": "rgb", "extrasamples": ["unspecified"]},
    ),
    "OME": (GREY, {"ome": True}),
}


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("how", WAYS)
def test_every_way_to_store_them(path, how, pack):
    skip_without_codecs(how)
    tifffile.imwrite(file := io.BytesIO(), WAYS[how][0], **WAYS[how][1])
    path = path if pack is bytes else path.with_suffix(".gz")
    path.write_bytes(pack(file.getvalue()))
    assert np.allclose(read_images(path), INK[None], atol=1e-6)


@pytest.mark.parametrize(("dtype", "white"), [("?", 1), ("u1", 255), ("u2", 65535), ("f4", 1)])
def test_min_is_white(path, dtype, white):
    tifffile.imwrite(path, ((INK > 0) * white).astype(dtype), photometric="miniswhite")
    assert np.array_equal(read_picture(path)[0], INK == 0)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_it_is_turned_as_a_png_is(path, orientation):
    exif = Image.Exif()
    exif[0x0112] = orientation
    Image.fromarray(GREY).save(png := path.with_suffix(".png"), exif=exif)
    tifffile.imwrite(path, GREY, extratags=[(274, "H", 1, orientation, True)])
    assert np.array_equal(read_picture(path), read_picture(png))


@pytest.mark.parametrize(
    ("mode", "compression"),
    [("1", "group4"), ("YCbCr", "jpeg"), ("RGB", "jpeg"), ("L", "packbits")],
)
def test_the_pages_of_a_scanner(path, mode, compression):
    skip_without_codecs(compression)
    first, second = (
        Image.fromarray(np.uint8(255 * (page == 0))).convert(mode) for page in STACK[:2]
    )
    first.save(path, compression=compression, save_all=True, append_images=[second])
    assert np.abs(read_images(path) - (STACK[:2] > 0)).max() < (
        0.2 if compression == "jpeg" else 1e-6
    )


STACKS = {
    "pages": {},
    "ImageJ": {"imagej": True, "metadata": {"axes": "ZYX"}},
    "one directory": {
        "imagej": True,
        "truncate": True,
        "byteorder": ">",
        "metadata": {"axes": "ZYX"},
    },
    "shaped": {"truncate": True},
    "bands": {"photometric": "minisblack", "planarconfig": "separate"},
    "volume": {"volumetric": True, "tile": (16, 16)},
    "OME": {"ome": True},
}


@pytest.mark.parametrize("how", STACKS)
def test_a_stack_is_read_whole_or_refused(path, how):
    tifffile.imwrite(path, STACK, **STACKS[how])
    assert np.allclose(read_images(path), STACK / 200)
    assert np.allclose(read_images(path, limit=2), STACK[:2] / 200)
    whole, refused = path.read_bytes(), 0
    for length in range(8, len(whole), 97):
        path.write_bytes(whole[:length])
        try:
            assert np.allclose(read_images(path), STACK / 200) and len(read_images(path)) == 5
        except ReadError:
            refused += 1
    assert refused > len(whole) // 120


@pytest.mark.parametrize("how", ["after", "before", "unmarked", "pyramid", "main below"])
def test_thumbnails_and_overviews_are_passed_over(path, how):
    small = np.asarray(Image.fromarray(GREY).reduce(2))
    pages = {
        "after": [(GREY, {}), (small, {"subfiletype": 1})],
        "before": [(small, {"subfiletype": 1}), (GREY, {})],
        "unmarked": [(GREY, {}), (small, {})],
        "pyramid": [(GREY, {"subifds": 1}), (small, {"subfiletype": 1})],
        "main below": [(small, {"subfiletype": 1, "subifds": 1}), (GREY, {})],
    }
    with tifffile.TiffWriter(path) as writer:
        for samples, options in pages[how]:
            writer.write(samples, **options)
    assert np.allclose(read_images(path), INK[None])


def test_a_smaller_page_of_its_own_is_kept(path):
    with tifffile.TiffWriter(path) as writer:
        writer.write(GREY)
        writer.write(GREY[::-2, ::-2])
    assert read_images(path, size=22).shape == (2, 16, 22)
    with pytest.raises(ReadError, match="set a size"):
        read_images(path)


@pytest.mark.parametrize(
    ("cause", "tags"),
    [
        ("size limit", {"ImageWidth": 9000, "ImageLength": 9000}),
        ("size limit", {"TileWidth": 60000, "TileLength": 60000}),
        ("size limit", {"ImageDescription": "ImageJ=1.11a\nimages=9000000\n"}),
        ("raw file", {"PhotometricInterpretation": 32803}),
        ("compression, JBIG, is not read", {"Compression": 34661}),
    ],
)
def test_it_is_refused_by_its_directory(path, cause, tags):
    tifffile.imwrite(path, GREY, tile=None if "ImageDescription" in tags else (16, 16))
    with tifffile.TiffFile(path, mode="r+b") as tiff:
        for name, value in tags.items():
            tiff.pages.first.tags[name].overwrite(value)
    with pytest.raises(ReadError, match=cause):
        read_images(path)


def test_gzip_stops_at_the_limit(path, monkeypatch):
    monkeypatch.setattr("se2cuda.io.files.MOST_BYTES", 10_000)
    (path := path.with_suffix(".gz")).write_bytes(gzip.compress(b"II*\0" + bytes(20_000)))
    with pytest.raises(ReadError, match="unpacks to over the size limit"):
        read_images(path)
