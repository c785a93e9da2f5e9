"""Scans and photos of drawings, made from a known ink; and photographs, which must not change."""

import logging

import numpy as np
import pytest
from PIL import Image, ImageDraw
from scipy.ndimage import binary_dilation, gaussian_filter

from se2cuda.io import ReadError, read_images, read_picture

data = pytest.importorskip("skimage.data")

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
    assert len(read_images(tmp_path / "a.npy", ink="dark")) == 2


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


def ruled(squares):
    """Dense writing on rulings, with the other side showing through."""
    rules = 0.2 * (np.arange(300)[:, None] % 9 == 0) + 0.2 * squares * (np.arange(400) % 9 == 0)
    writing = np.tile(INK[::3, ::4], (3, 4)) * (X > 0.1) * np.linspace(0.5, 1, 400)
    return np.maximum(writing, rules) + 0.1 * gaussian_filter(writing[:, ::-1], 1), writing


def crayon():
    fills = DISC + 0.5 * ((abs(X - 0.2) < 0.12) & (abs(Y - 0.4) < 0.25))
    wax = np.maximum(fills, binary_dilation(INK > 0.5, iterations=3))
    return (wax := wax * (0.7 + texture(1, 0.3)).clip(0, 1)), wax


@pytest.mark.parametrize("border", [0, 12, 110])
@pytest.mark.parametrize("page", [ruled(False), ruled(True), crayon(), (INK, INK)])
def test_a_scan_loses_its_paper_whatever_is_on_it(tmp_path, page, border):
    marks, ink = (np.pad(each, border) for each in page)
    scan = photo(0.9 - 0.05 * X, page[0]) + np.random.default_rng(0).normal(0, 0.006, (300, 400, 3))
    scan = np.pad(scan, ((border, border), (border, border), (0, 0)), constant_values=1)
    (found,) = read_images(saved(tmp_path / "a.png", scan))
    assert found[marks < 0.02].sum() < 0.05 * found.sum()
    assert np.corrcoef(found.ravel(), marks.ravel())[0, 1] > 0.9
    assert (found[ink > 0.5] > 0).mean() > 0.99


def test_a_map_of_three_values_is_a_drawing(tmp_path):
    walls, free = INK > 0.5, (abs(X - 0.5) < 0.18) & (abs(Y - 0.6) < 0.2)
    (found,) = read_images(saved(tmp_path / "a.png", np.where(walls, 0, np.where(free, 1, 0.8))))
    assert np.allclose(found, np.where(walls, 1, np.where(free, 0, 0.2)))


def test_flatten_finds_a_crack_in_a_rough_ground(tmp_path):
    path = saved(tmp_path / "a.png", (0.65 + texture(1.2, 0.06)) * (1 - 0.5 * INK))
    (found,) = read_images(path, ground="flatten")
    assert np.corrcoef(found.ravel(), INK.ravel())[0, 1] > 0.7


def test_flatten_erases_nothing_within_the_page_and_names_what_it_cuts(tmp_path, caplog):
    hatching = (abs(X - 0.5) < 0.2) & (Y > 0.3) & (texture(0.8, 1) > -0.3)
    ink = np.maximum(INK, 0.8 * hatching)
    path = saved(tmp_path / "a.png", photo(shadow(20), ink), 0.01)
    assert (read_images(path, ground="flatten")[0][hatching] > 0).mean() > 0.95
    assert "round the sheet" not in caplog.text
    read_images(saved(path, PHOTOS["dark desk"][0], 0.01))
    assert "round the sheet" in caplog.text


def test_a_lit_well_is_announced_and_its_specimens_can_be_had(tmp_path, caplog):
    radius = np.hypot(4 * X - 2, 3 * Y - 1.5)
    path = saved(tmp_path / "a.png", (radius < 1.45) * (0.9 - 0.1 * radius**2) * (1 - 0.7 * INK))
    assert np.allclose(read_images(path), stretched(path)) and "--ground flatten" in caplog.text
    assert np.corrcoef(read_images(path, ground="flatten").ravel(), INK.ravel())[0, 1] > 0.9


def test_files_that_are_read_in_different_ways(tmp_path, recwarn):
    paths = [
        saved(tmp_path / f"{name}.png", image, 0.01)
        for name, image in (("scan", PHOTOS["scan"][0]), ("cat", data.chelsea()[:, :400] / 255))
    ]
    read_images(paths, ink="dark", ground="keep"), read_images([paths[0]] * 2)
    assert not [warning for warning in recwarn if "different ways" in str(warning.message)]
    with pytest.warns(UserWarning, match=r"scan.png is inverted, unlike .*cat.png.*--ink dark"):
        read_images(paths)
    with pytest.warns(UserWarning, match=r"scan.png has its ground set to 0.*--ground keep"):
        read_images(paths, ink="dark")
