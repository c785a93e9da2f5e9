"""Scans and photos of drawings, made from a known ink; and photographs, which must not change."""

import logging

import numpy as np
import pytest
from PIL import Image, ImageDraw
from scipy.ndimage import binary_dilation, gaussian_filter
from skimage import data

from se2cuda.io import ReadError, read_images, read_picture

Y, X = np.mgrid[0:1:300j, 0:1:400j]


def house():
    canvas = Image.new("L", (1600, 1200))
    pen = ImageDraw.Draw(canvas)
    pen.line(
        [(500, 550), (800, 250), (1100, 550), (500, 550), (500, 950), (1100, 950), (1100, 550)],
        255,
        14,
    )
    pen.ellipse((620, 640, 780, 800), None, 255, 14)
    return np.asarray(canvas.reduce(4)) / 255


INK = house()
DISC = np.hypot(4 * X - 2.35, 3 * Y - 1.9) < 0.3
TILTED = (abs(X - 0.5 + 0.08 * (Y - 0.5)) < 0.38) & (abs(Y - 0.5 - 0.12 * (X - 0.5)) < 0.43)


def texture(scales, size):
    field = gaussian_filter(np.random.default_rng(1).normal(size=X.shape), scales)
    return size * field / field.std()


def photo(light, ink=INK, pen=0.2, tint=(1, 0.97, 0.9), desk=None):
    paper = (light + 0 * X)[..., None] * (1 - (1 - np.array(pen)) * ink[..., None]) * tint
    return paper if desk is None else np.where(TILTED[..., None], paper, desk)


def shadow(softness):
    return 0.85 - 0.4 * gaussian_filter(1.0 * (X + Y / 2 > 0.85), softness)


def board(tint):
    return ((0.25 + 0.1 * X + texture(20, 0.02))[..., None] * tint) * (
        1 - INK[..., None]
    ) + 0.9 * INK[..., None]


WOOD = (0.4 + texture((1.5, 30), 0.06))[..., None] * (1, 0.7, 0.45)
PHOTOS = {
    "scan": (photo(0.93), INK),
    "uneven light": (photo(0.8 - 0.25 * X - 0.1 * Y), INK),
    "vignette": (photo(0.9 - 0.9 * ((X - 0.5) ** 2 + (Y - 0.5) ** 2)), INK),
    "overexposed in part": (photo(1.2 - 0.4 * X), INK),
    "soft shadow": (photo(shadow(20)), INK),
    "hard shadow": (photo(shadow(1)), INK),
    "pencil": (photo(0.78 - 0.1 * X, pen=0.7), INK),
    "blue on yellow": (photo(0.9 - 0.2 * X, pen=(0.15, 0.2, 0.9), tint=(1, 0.93, 0.5)), INK),
    "dark desk": (photo(0.85, desk=0.1), INK),
    "white desk": (photo(0.7, desk=0.92), INK),
    "wooden desk": (photo(shadow(20), desk=WOOD), INK),
    "a filled window": (photo(0.85 - 0.2 * X, np.maximum(INK, DISC)), np.maximum(INK, DISC)),
    "a silhouette": (photo(0.85 - 0.2 * X, DISC), DISC),
    "black board": (board((1, 1, 1)), INK),
    "green board": (board((0.55, 1, 0.7)), INK),
    "board on a wall": (np.where(TILTED[..., None], board((1, 1, 1)), 0.8), INK),
}


def saved(path, levels, noise=0.0):
    levels = levels + np.random.default_rng(0).normal(0, noise, levels.shape)
    Image.fromarray((255 * levels.clip(0, 1)).round().astype(np.uint8)).save(path, quality=75)
    return path


def stretched(path):
    brightness = read_picture(path)
    return (brightness - brightness.min()) / np.ptp(brightness)


@pytest.fixture(autouse=True)
def announcing(caplog):
    caplog.set_level(logging.INFO)


@pytest.mark.parametrize("how", PHOTOS)
def test_the_paper_is_zero(tmp_path, caplog, how):
    scene, ink = PHOTOS[how]
    (found,) = read_images(path := saved(tmp_path / "a.jpg", scene, 0.012))
    near = binary_dilation(ink > 0.05, iterations=2)
    assert np.corrcoef(found.ravel(), ink.ravel())[0, 1] > 0.95
    assert found[near].sum() > 0.97 * found.sum() and (found[~near] == 0).mean() > 0.98
    assert "is set to 0; --ground keep" in caplog.text
    assert np.allclose(read_images(path, ink="light", ground="keep"), stretched(path))
    assert np.allclose(read_images(path, ink="dark", ground="keep"), 1 - stretched(path))


@pytest.mark.parametrize("name", ["page", "text"])
def test_real_pages(tmp_path, name):
    page = getattr(data, name)()
    (found,) = read_images(saved(tmp_path / "a.png", page / 255))
    assert (found == 0).mean() > 0.65 and found[page < np.percentile(page, 3)].mean() > 0.6


def test_a_large_photo_is_flattened_as_it_is_shrunk(tmp_path):
    scene = PHOTOS["wooden desk"][0].repeat(4, 0).repeat(4, 1)
    (found,) = read_images(saved(tmp_path / "a.jpg", scene, 0.02), size=400)
    assert np.corrcoef(found.ravel(), INK.ravel())[0, 1] > 0.95


def test_a_blank_page_among_scans_is_passed_over(tmp_path):
    grain = np.random.default_rng(0).normal(0, 0.01, (3, *INK.shape))
    np.save(tmp_path / "a.npy", 0.9 - 0.6 * np.stack([INK, 0 * INK, INK[::-1]]) + grain)
    assert len(read_images(tmp_path / "a.npy")) == 2


@pytest.mark.parametrize("gain", [0.6, 1, 1.8])
@pytest.mark.parametrize(
    "name",
    [
        "astronaut",
        "brick",
        "camera",
        "chelsea",
        "clock",
        "coffee",
        "coins",
        "grass",
        "hubble_deep_field",
        "moon",
        "rocket",
    ],
)
def test_a_photograph_stays_itself(tmp_path, name, gain):
    path = saved(tmp_path / "a.png", getattr(data, name)()[::2, ::2] * (gain / 255))
    assert np.allclose(read_images(path), stretched(path))


def test_a_bright_photograph_is_announced_and_can_be_inverted(tmp_path, caplog):
    path = saved(tmp_path / "a.png", data.camera() * (2 / 255))
    assert np.allclose(read_images(path), stretched(path)) and "a photograph" in caplog.text
    assert np.allclose(read_images(path, ink="dark"), 1 - stretched(path))
    assert (read_images(path, ground="flatten") == 0).mean() > 0.5


CLEAN = {
    "strokes": INK,
    "soft strokes": gaussian_filter(INK, 3),
    "a silhouette": 1.0 * ~data.horse(),
    "fills that reach the border": np.maximum(INK, 0.3 * (Y > 0.85)),
    "a blot": np.exp(-((X - 0.5) ** 2 + (Y - 0.4) ** 2) / 0.02),
}


@pytest.mark.parametrize("dark", [True, False])
@pytest.mark.parametrize("how", CLEAN)
def test_a_clean_drawing_is_only_stretched(tmp_path, how, dark):
    path = saved(tmp_path / "a.png", 1 - CLEAN[how] if dark else CLEAN[how])
    assert np.array_equal(read_images(path), 1 - stretched(path) if dark else stretched(path))


@pytest.mark.parametrize("ink", [INK, 1 - INK])
@pytest.mark.parametrize("colour", [(1, 1, 1), (0, 0, 0), (1, 0.9, 0)])
def test_alpha_is_the_ink_of_one_colour(tmp_path, caplog, colour, ink):
    paint = np.where(
        ink[..., None] > 0, colour, (0, 0, 1)
    )  # editors leave anything under the clear
    path = saved(tmp_path / "a.png", np.dstack([paint, ink]))
    assert np.allclose(read_images(path), ink, atol=1e-5) and "alpha is the ink" in caplog.text
    if colour != (1, 1, 1):
        assert np.allclose(read_images(path, ink="light"), stretched(path))


def test_alpha_can_be_asked_for(tmp_path):
    path = saved(tmp_path / "a.png", np.dstack([X, Y, X, INK]))
    assert np.allclose(read_images(path), 1 - stretched(path))
    assert np.allclose(read_images(path, ink="alpha"), INK, atol=1e-5)
    with pytest.raises(ReadError, match="--ink alpha needs"):
        read_images(saved(path, INK), ink="alpha")
