"""All that lifts images and then solves."""

import math

import numpy as np
import pytest
import torch
from basics import METRIC, digits, l1, normalised

import se2cuda
from se2cuda.images.barycenter import ImageProblems


@pytest.mark.parametrize("sharpen", [True, False])
def test_image_barycenter_follows_its_recipe(sharpen):
    images, kernel = digits(3, 2).double(), se2cuda.GibbsKernel(2.0, METRIC)
    weights = torch.tensor([0.25, 0.75], dtype=torch.float64)
    scores, ink = se2cuda.lift_image(images / images.sum((1, 2), keepdim=True), 8), 0
    for sign in (1, -1):
        part = (sign * scores).clamp_min(0)
        centre = se2cuda.barycenter(normalised(part), kernel, weights, tol=1e-7).measure.sum(0)
        ink += sign * centre * (1 if sharpen else weights @ part.sum((1, 2, 3)))
    found = se2cuda.image_barycenter(images, weights, orientations=8, sharpen=sharpen, tol=1e-7)
    assert l1(found, ink.clamp_min(0) / ink.clamp_min(0).sum()) < 1e-5


@pytest.mark.parametrize("size", [(12, 19), (150, 40)])
def test_a_stroke_moves_half_way(size):
    images = torch.zeros(2, *size)
    quarter = size[0] // 4
    images[0, quarter : quarter + 2, 3:-3] = images[1, -quarter - 2 : -quarter, 3:-3] = 1
    middle = se2cuda.image_barycenter(images, orientations=8)
    assert middle.shape == size and middle.sum().item() == pytest.approx(1, abs=1e-5)
    assert abs(middle.sum(1).argmax() - (size[0] - 1) / 2) <= 1.5
    assert l1(middle, middle.flip(0)) < 1e-3


@pytest.mark.parametrize("size", [(1, 1), (1, 7), (9, 6)])
@pytest.mark.parametrize("orientations", [1, 2, 5, 16])
@pytest.mark.parametrize("sharpen", [True, False])
def test_constant_images(size, orientations, sharpen):
    images = np.stack([np.full(size, 255, np.uint8), np.ones(size, np.uint8)])
    found = se2cuda.image_barycenter(images, orientations=orientations, sharpen=sharpen)
    assert found.min() >= 0 and found.sum().item() == pytest.approx(1, abs=1e-5)
    assert l1(found, found.flip(0, 1)) < 1e-3


def test_a_path_and_a_batch():
    pairs = torch.stack([digits(0, 2), digits(1, 2)])[:, None, :, ::2, ::2]
    path = torch.tensor([[1.0, 0], [0.5, 0.5], [0, 1]])
    found = se2cuda.image_barycenter(pairs, path, tol=1e-5)
    assert found.shape == (2, 3, 14, 14)
    assert l1(found[1, 1], se2cuda.image_barycenter(pairs[1, 0], tol=1e-5)) < 1e-3
    assert l1(found[0, 2], se2cuda.image_barycenter(pairs[0, 0, 1:], tol=1e-5)) < 1e-3


def test_one_orientation_is_the_isotropic_plane():
    images = digits(5, 2)
    plain, turned = (se2cuda.image_barycenter(x, orientations=1) for x in (images, images.mT))
    assert l1(plain.T, turned) < 1e-4


def strokes(side):
    images = torch.zeros(2, side, side)
    images[0, side // 4, 8:-8] = images[0, 8:-8, side // 3] = images[1, side // 2, 8:-8] = 1
    return images


def test_above_64_pixels_the_kernel_keeps_its_width_in_cells():
    images, kernel = strokes(200), se2cuda.GibbsKernel(2.0, METRIC, spacing=math.sqrt(28 / 64))
    end = se2cuda.image_barycenter(images, [1, 0])
    assert torch.equal(end, se2cuda.image_barycenter(images, [1, 0], kernel=kernel))
    assert end[47:54, 100:180].sum() > 0.99 * end[:, 100:180].sum()
    soft = se2cuda.image_barycenter(images, [1, 0], grid=64)
    assert soft.shape == end.shape and soft.max() < end.max() / 2


PATH = torch.stack([torch.linspace(1, 0, 7), torch.linspace(0, 1, 7)], 1)


@pytest.mark.parametrize(
    ("shape", "weights", "orientations", "size"),
    [
        ((2, 300, 200), None, 16, (300, 200)),
        ((2, 512, 512), PATH, 16, (512, 512)),
        ((2, 1024, 1024), None, 16, (1024, 1024)),
        ((2, 1536, 2048), None, 16, (768, 1024)),
        ((4, 1024, 1024), None, 16, (724, 724)),
        ((16, 1024, 1024), None, 16, (256, 256)),
        ((16, 512, 512), None, 16, (256, 256)),
        ((16, 512, 512), None, 1, (512, 512)),
        ((4, 512, 512), None, 32, (256, 256)),
        ((24, 2, 512, 512), None, 16, (256, 256)),
        ((2000, 100, 100), None, 16, (64, 64)),
    ],
)
def test_the_default_grid_is_the_largest_within_the_budget(shape, weights, orientations, size):
    problems = ImageProblems(
        torch.ones(()).expand(shape),
        weights,
        kernel=None,
        grid=None,
        budgeted=True,
        orientations=orientations,
        tol=1e-3,
        max_iter=1,
        progress=False,
    )
    assert problems.size == size


def test_the_budget_of_memory(monkeypatch):
    monkeypatch.setattr("se2cuda.images.grid.MEMORY_A_CALL", 1 << 10)
    images = strokes(100)
    assert torch.equal(*(se2cuda.image_barycenter(images, [1, 0], grid=g) for g in (None, 64)))


def test_a_part_with_no_mass_has_no_weight():
    images, kernel = torch.ones(2, 9, 9).double(), se2cuda.GibbsKernel(2.0, METRIC)
    images[1] = torch.eye(9)
    scores = se2cuda.lift_image(images / images.sum((1, 2), keepdim=True), 4)
    assert scores[0].min() > 0 > scores[1].min()
    plus, minus = (
        se2cuda.barycenter(normalised(part.clamp_min(0)), kernel, tol=1e-8).measure.sum(0)
        for part in (scores, -scores[1:])
    )
    ink = (plus - minus).clamp_min(0)
    assert l1(se2cuda.image_barycenter(images, orientations=4, tol=1e-8), ink / ink.sum()) < 1e-6


@pytest.mark.parametrize("orientations", [1, 4])
def test_pairwise_divergences_are_the_loss_of_each_pair(orientations):
    images = torch.cat([digits(2, 2), digits(7, 1), torch.ones(1, 28, 28)])[:, ::3, ::2].double()
    table = se2cuda.pairwise_divergences(images.numpy(), orientations=orientations, tol=1e-7)
    loss = se2cuda.SinkhornLoss(orientations=orientations, tol=1e-7)
    right = loss(images.repeat_interleave(4, 0), images.repeat(4, 1, 1)).view(4, 4)
    assert (table - right).abs().max() < 1e-6 and not table.diag().any()
    with pytest.warns(se2cuda.ConvergenceWarning, match="pairwise_divergences"):
        se2cuda.pairwise_divergences(images, max_iter=1)


def test_complete_lines_fills_a_gap_along_the_line_only():
    dashes = torch.zeros(24, 24)
    dashes[12, 2:10] = dashes[12, 14:22] = 1
    frames = se2cuda.complete_lines(torch.stack([dashes, 5 * dashes.T]), steps=4)
    assert frames.shape == (5, 2, 24, 24) and torch.allclose(frames.sum((2, 3)), torch.ones(5, 2))
    assert l1(frames[:, 0].mT, frames[:, 1]) < 1e-2
    first, last = frames[0, 0], frames[-1, 0]
    assert last[12, 12] / last[12, 6] > 1.5 * first[12, 12] / first[12, 6]
    assert last[15, 6] < 0.2 * last[12, 6]


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("grid must be at least 1", lambda: se2cuda.image_barycenter(torch.ones(2, 4, 4), grid=0)),
        ("exponent must be", lambda: se2cuda.complete_lines(torch.eye(4), exponent=0.5)),
        ("image has zero total mass", lambda: se2cuda.complete_lines(torch.zeros(4, 4))),
        ("image holds a negative", lambda: se2cuda.complete_lines(-torch.eye(4))),
        (r"shape \[n, H, W\]", lambda: se2cuda.pairwise_divergences(torch.ones(2, 2, 4, 4))),
        (r"images\[0\] has zero", lambda: se2cuda.pairwise_divergences(torch.zeros(2, 4, 4))),
    ],
)
def test_bad_input(message, call):
    with pytest.raises(ValueError, match=message):
        call()


def test_each_problem_is_sharpened_only_if_it_is_a_drawing():
    y, x = torch.meshgrid(*[torch.arange(28.0)] * 2, indexing="ij")
    photograph = 1.2 + (x / 4).sin() * (y / 5).cos()
    drawing = 20 + digits(3, 1)[0]  # on a grey ground
    copies = torch.stack([photograph, drawing])[:, None].expand(2, 2, -1, -1)
    found = se2cuda.image_barycenter(copies)
    assert l1(found[0], photograph / photograph.sum()) < 0.1
    assert l1(found[1], se2cuda.image_barycenter(copies[1], sharpen=True)) < 1e-3


@pytest.mark.parametrize("level", [0.02, 0.07, 0.3])
def test_a_faint_line_survives_completion_beside_a_bright_one(level):
    lines = torch.zeros(40, 40)
    lines[10, 5:35], lines[28, 5:35] = 1, level
    for frame in se2cuda.complete_lines(lines, steps=2):
        assert frame[24:33].sum() / frame[6:15].sum() == pytest.approx(level, 0.2)
