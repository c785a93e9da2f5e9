import gzip
import json
import logging
import struct
import sys
import zlib

import numpy as np
import pytest
from PIL import Image
from samples import skip_without_codecs

from se2cuda.io import ReadError, read_idx, read_images, read_ndjson, read_npy

INK = np.zeros((10, 14), np.uint8)
INK[2:8, 3], INK[7, 3:12], INK[3, 9] = 255, 170, 85
PAPER = 255 - INK
STROKES = [[[0, 0, 200], [0, 100, 100]], [[150], [20]]]


PILLOW = tuple(map(int, Image.__version__.split(".")[:2]))


def idx(array, code=8):
    return struct.pack(f">HBB{array.ndim}I", 0, code, array.ndim, *array.shape) + array.tobytes()


def picture(pixels, format="PNG", mode=None, **options):
    image = Image.fromarray(np.ascontiguousarray(pixels))
    return lambda path: (image.convert(mode) if mode else image).save(path, format, **options)


def npy(array):
    def write(path):
        with path.open("wb") as file:
            np.save(file, array)

    return write


def turned():
    exif = Image.Exif()
    exif[0x0112] = 6
    return exif


SAVED = {
    "png": picture(INK),
    "inverted": picture(PAPER),
    "off-white": picture(PAPER // 85 * 60 + 40),
    "16 bit": picture(PAPER.astype(np.uint16) * 257),
    "12 bit": picture(INK.astype(np.uint16) * 16, "TIFF"),
    "big-endian": picture((INK.astype(np.uint16) * 3).astype(">u2"), "TIFF"),
    "float": picture(INK / np.float32(255), "TIFF"),
    "lzw": picture(PAPER, "TIFF", compression="tiff_lzw"),
    "cmyk": picture(PAPER, "TIFF", "CMYK"),
    "bmp": picture(PAPER, "BMP", "RGB"),
    "palette": picture(PAPER, mode="P"),
    "red": picture(np.dstack([0 * INK + 255, PAPER, PAPER])),
    "transparent": picture(np.dstack([0 * INK] * 3 + [INK])),
    "grey and alpha": picture(np.dstack([0 * INK, INK])),
    "colour key": picture(np.where(INK > 0, PAPER, 7).astype(np.uint8), transparency=7),
    "16 bit key": picture(
        np.where(INK > 0, PAPER * np.uint16(257), 7).astype(np.uint16),
        mode=None if PILLOW >= (10, 3) else "I",  # which alone could be saved with a key
        transparency=7,
    ),
    "exif": picture(np.rot90(PAPER), exif=turned()),
    "exif tiff": picture(np.rot90(PAPER), "TIFF", exif=turned()),
    "pgm": picture(PAPER, "PPM"),
    "16 bit pgm": picture(INK.astype(np.int32) * 200, "PPM"),
    "pgm as text": lambda path: path.write_text("P2 14 10 255 " + " ".join(map(str, INK.flat))),
    "tga": picture(PAPER, "TGA", "RGB"),
    "pcx": picture(PAPER, "PCX"),
    "jpeg 2000": picture(PAPER, "JPEG2000"),
    "npy": npy(INK / 255),
    "fortran": npy(np.asfortranarray(INK[None].astype(">i4"))),
    "one channel": npy(INK[None, None]),
    "idx": lambda path: path.write_bytes(idx(INK[None])),
    "gzipped": lambda path: path.write_bytes(gzip.compress(idx(PAPER[None].astype(">f4"), 13))),
}


@pytest.mark.parametrize("how", SAVED)
def test_a_drawing_is_the_same_however_it_was_saved(tmp_path, how):
    skip_without_codecs(how)
    SAVED[how](path := tmp_path / ("ein Bild, 日本語 [1].JPG" + ".GZ" * (how == "gzipped")))
    found = read_images(path)
    assert found.dtype == np.float32 and np.abs(found - INK[None] / 255).max() < 1e-6


def test_jpeg_is_near(tmp_path):
    picture(np.rot90(PAPER), "JPEG", quality=98, exif=turned())(tmp_path / "a")
    assert np.abs(read_images(tmp_path / "a") - INK / 255).max() < 0.03


@pytest.mark.parametrize("format", ["AVIF", "HEIF"])
def test_the_formats_of_phones(tmp_path, format):
    if format == "AVIF" and PILLOW < (11, 3):
        pytest.skip("this Pillow has no AVIF")
    pytest.importorskip("pillow_heif").register_heif_opener()
    picture(np.rot90(PAPER), format, quality=100, exif=turned().tobytes())(tmp_path / "a")
    assert np.abs(read_images(tmp_path / "a") - INK / 255).max() < 0.03


def test_heic_without_its_plugin_is_named(tmp_path, monkeypatch, caplog):
    monkeypatch.setitem(sys.modules, "pillow_heif", None)
    (tmp_path / "a.heic").write_bytes(b"\0\0\0\x18ftypheic" + bytes(40))
    for path in (tmp_path, tmp_path / "a.heic"):
        with pytest.raises(ReadError, match="HEIC, is not read; pip install pillow-heif"):
            read_images(path)
    picture(INK)(tmp_path / "b.png")
    with caplog.at_level(logging.INFO):
        assert len(read_images(tmp_path)) == 1 and "pillow-heif" in caplog.text


def test_a_folder_passes_over_labels_and_blank_frames(tmp_path):
    np.savetxt(tmp_path / "labels.csv", INK, "%d", ",")
    assert np.allclose(read_images(tmp_path) * 255, [INK])
    for name, pixels in (("1.png", 0 * INK), ("2.png", INK[::-1]), ("3.png", 0 * INK)):
        picture(pixels)(tmp_path / name)
    assert np.allclose(read_images(tmp_path) * 255, [INK[::-1]])
    with pytest.raises(ReadError, match=r"1\.png: it is blank"):
        read_images([tmp_path / "1.png", tmp_path / "2.png"])


def test_inversion_is_announced_and_can_be_overridden(tmp_path, caplog):
    picture(PAPER)(dark := tmp_path / "dark.png")
    picture(INK)(light := tmp_path / "light.png")
    with caplog.at_level(logging.INFO), pytest.warns(UserWarning, match="different ways"):
        read_images([dark, light])
    assert [message.split(":")[0] for message in caplog.messages] == [str(dark)]
    for path, ink in ((dark, "light"), (light, "dark")):
        assert np.allclose(read_images(path, ink=ink), PAPER / 255)


def test_a_folder_is_read_in_order_of_number_and_every_page_counts(tmp_path):
    picture(INK[::-1])(tmp_path / "10.PNG")
    picture(INK, "TIFF", save_all=True, append_images=[Image.fromarray(INK[:, ::-1])])(
        tmp_path / "2"
    )
    (tmp_path / "notes.txt").write_text("drawings")
    (tmp_path / "._2.png").write_text("metadata")
    assert np.allclose(read_images(tmp_path) * 255, [INK, INK[:, ::-1], INK[::-1]])


def test_a_size_keeps_the_proportions(tmp_path):
    picture(INK.repeat(2, 0).repeat(2, 1))(tmp_path / "a.png")
    picture(INK.T)(tmp_path / "b.png")
    with pytest.raises(ReadError, match=r"b\.png: it is 10 x 14, but .*a\.png is 28 x 20"):
        read_images(tmp_path)
    wide, tall = read_images(tmp_path, size=14)
    assert np.allclose(tall[:, 2:12], INK.T / 255) and np.abs(wide[2:12] - INK / 255).max() < 0.4
    assert read_images(tmp_path / "a.png", size=7).shape == (1, 5, 7)


def test_flat_bitmaps_and_labels(tmp_path):
    stack = np.random.default_rng(0).integers(0, 256, (6, 28, 28), np.uint8)
    np.save(tmp_path / "cat.npy", stack.reshape(6, 784))
    assert np.array_equal(read_npy(tmp_path / "cat.npy", limit=4), stack[:4])
    (images := tmp_path / "t-images-idx3-ubyte").write_bytes(idx(stack))
    with pytest.raises(ReadError, match="no file of labels"):
        read_idx(images, label=0)
    (tmp_path / "t-labels-idx1-ubyte.gz").write_bytes(
        gzip.compress(idx(np.uint8([0, 1, 0, 2, 0, 1])))
    )
    assert np.array_equal(read_idx(images, label=0, limit=2), stack[[0, 2]])
    with pytest.raises(ReadError, match="no image has the label 7"):
        read_idx(images, label=7)
    (tmp_path / "few").write_bytes(idx(np.uint8([0, 1])))
    with pytest.raises(ReadError, match="few: it has 2 labels for the 6 images"):
        read_idx(images, label=0, labels=tmp_path / "few")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n\r\n", "\r"])
def test_strokes_raw_or_simplified(tmp_path, encoding, newline):
    raw = [[[3.5 * v + 11 for v in x], [3.5 * v - 7 for v in y], x] for x, y in STROKES]
    lines = [json.dumps({"word": "café", "drawing": d}, ensure_ascii=False) for d in (STROKES, raw)]
    (tmp_path / "a").write_bytes((newline + newline.join(lines)).encode(encoding))
    first, second = read_images(tmp_path / "a", size=50)
    assert np.array_equal(first, second)
    assert (
        min(first[25, 4], first[35, 25], first[18, 35]) > 0.5
        and first[:12].max() == first[25, 25] == 0
    )


def png_header(width, height):
    def chunk(body):
        return struct.pack(">I", len(body) - 4) + body + struct.pack(">I", zlib.crc32(body))

    header = b"IHDR" + struct.pack(">IIBBBBB", width, height, 8, 0, 0, 0, 0)
    return b"\x89PNG\r\n\x1a\n" + chunk(header) + chunk(b"IDAT" + zlib.compress(b"\0"))


@pytest.mark.parametrize(
    ("cause", "content"),
    [
        ("empty", b""),
        ("not PNG", b"hello"),
        ("archive is truncated", b"PK\x03\x04"),
        ("size limit", b"P5 9000 9000 255\n"),
        ("PDF, is not read; unpack it, or export", b"%PDF-1.7\n"),
        ("not PNG", b'<svg><path d="M\n1 2 3\n4 5 6\n"/></svg>'),
        ("in UTF-8", "1,2\n3,4\n".encode("utf-16")),
        ("in UTF-8", json.dumps({"drawing": STROKES}).encode("utf-16-le")),
        ("end its name in .gz", gzip.compress(idx(INK[None]))),
        ("CR2, is not read", b"II*\0\x10\0\0\0CR\x02\0"),
        ("PS, is not read", b"%!PS-Adobe-3.0 EPSF-3.0\n%%BoundingBox: 0 0 9 9\n"),
        ("DCM, is not read", bytes(128) + b"DICM" + bytes(9)),
        ("not PNG", b"\0\0\0\x0cJXL \r\n\x87\n"),
        ("not PNG", b"\x89HDF\r\n\x1a\n"),
        ("MP4, is not read", b"\0\0\0\x18ftypmp42" + bytes(20)),
        ("size limit", png_header(9000, 9000)),
        ("size limit", png_header(90000, 90000)),
        ("size limit", struct.pack(">HBB3I", 0, 8, 3, 10**9, 28, 28)),
        ("more data", idx(INK[None]) + b"x"),
        ("holds labels", idx(INK[0])),
        ("line 2 is truncated", json.dumps({"drawing": STROKES}).encode() + b'\n{"drawing": [[[1'),
        ("line 1 has no", b'{"drawing": [[[1, 2], [3]]]}'),
        ("line 1 has no", b'{"drawing": [[[NaN], [3]]]}'),
        ("line 1 is blank", b'{"drawing": []}'),
        ("no image", b"\n\n"),
        ("Python objects", npy(np.array([{}]))),
        ("NaN", npy(INK * np.nan)),
        ("is blank", npy(np.stack([0 * INK] * 2))),
        ("the shape is", npy(INK[0])),
        ("no image", npy(INK[:0])),
        ("No such file", lambda path: None),
        ("folder holds no", lambda path: path.mkdir()),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_is_named_with_its_cause(tmp_path, cause, content):
    path = tmp_path / "bad"
    content(path) if callable(content) else path.write_bytes(content)
    with pytest.raises(ReadError) as raised:
        read_images(path)
    name, message = str(raised.value).split(": ", 1)
    assert name == str(path) and cause in message and "\n" not in message


@pytest.mark.parametrize("how", ["png", "lzw", "bmp", "12 bit", "npy", "idx", "gzipped"])
def test_a_file_cut_anywhere_is_refused_or_read_right(tmp_path, how):
    SAVED[how](path := tmp_path / ("cut" + ".gz" * (how == "gzipped")))
    whole, refused = path.read_bytes(), 0
    for length in range(0, len(whole), 3):
        path.write_bytes(whole[:length])
        try:
            assert np.allclose(read_images(path), INK / 255)
        except ReadError:
            refused += 1
    assert refused > len(whole) // 6


def test_too_many_drawings_are_refused_before_any_is_drawn(tmp_path):
    (tmp_path / "many").write_text("{}\n" * 300)
    with pytest.raises(ReadError, match="300 images of 1024 x 1024 are over the size limit"):
        read_ndjson(tmp_path / "many", size=1024)
