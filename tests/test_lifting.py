import math

import numpy as np
import pytest
import torch
from samples import DTYPES, METRIC, digits, l1, mirror, normalised, quarter_turn
from scipy.interpolate import BSpline

import se2cuda
from se2cuda.lifting.scores import padded_size


@pytest.mark.parametrize("orientations", [1, 2, 3, 4, 7, 16])
def test_against_complex_cake_wavelets(orientations):
    image = torch.rand(6, 11, dtype=torch.float64)
    size = padded_size(6), padded_size(11)
    assert size[0] % 2 == size[1] % 2 == 1 and size[0] >= 11 and size[1] >= 21
    phi = np.arctan2(np.fft.fftfreq(size[0])[:, None], np.fft.fftfreq(size[1]))
    spline = BSpline.basis_element(np.arange(-2, 3), extrapolate=False)
    found = se2cuda.lift_image(image, orientations)
    for k in range(orientations):
        steps = (phi - math.pi / 2) * orientations / (2 * math.pi) - k
        wedge = sum(np.nan_to_num(spline(steps + turn * orientations)) for turn in range(-3, 4))
        wedge[0, 0] = 1 / orientations
        exact = np.fft.ifft2(np.fft.fft2(image.numpy(), size) * wedge).real[:6, :11]
        np.testing.assert_allclose(found[k], exact, atol=1e-13)


@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (2, 3, 8, 13), (0, 4, 4)])
@pytest.mark.parametrize("dtype", DTYPES)
def test_project_undoes_lift(shape, dtype):
    image = torch.randn(shape, dtype=dtype)
    score = se2cuda.lift_image(image)
    assert torch.equal(score[..., :8, :, :], score[..., 8:, :, :])
    torch.testing.assert_close(se2cuda.project(score), image)


def test_lift_is_equivariant():
    image, lift = torch.rand(10, 14, dtype=torch.float64), se2cuda.lift_image
    torch.testing.assert_close(lift(image.rot90(-1)), quarter_turn(lift(image)))
    torch.testing.assert_close(lift(image.flip(0)), mirror(lift(image)))


def test_lines_light_up_their_orientation():
    flat = torch.zeros(21, 21)
    flat[10] = 1
    for line, step in ((flat, 0), (torch.eye(21), 2), (flat.T, 4), (torch.eye(21).flip(0), 6)):
        assert se2cuda.lift_image(line)[:8, 10, 10].argmax() == step


def test_lift_is_differentiable_after_a_call_in_inference_mode():
    with torch.inference_mode():
        se2cuda.lift_image(torch.rand(3, 4).double(), 6)
    image = torch.rand(3, 4, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: se2cuda.lift_image(x, 6), image)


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


@pytest.mark.parametrize("orientations", [1, 2, 3, 8, 16])
def test_the_inverse_is_least_squares_and_the_bounds_hold(orientations):
    basis = torch.eye(30, dtype=torch.float64).view(30, 5, 6)
    lift = se2cuda.lift_image(basis, orientations).flatten(1).T
    low, high = se2cuda.score_stability(orientations)
    squares = torch.linalg.svdvals(lift) ** 2
    assert low - 1e-12 <= squares.min() and 0.9 * high < squares.max() <= high + 1e-12
    score = torch.randn(2, orientations, 5, 6, dtype=torch.float64)
    exact = score.flatten(1) @ torch.linalg.pinv(lift).T
    assert (se2cuda.invert_score(score).flatten(1) - exact).abs().max() < 1e-12
    image = torch.rand(9, 7)
    assert (
        se2cuda.invert_score(se2cuda.lift_image(image, orientations)) - image
    ).abs().max() < 1e-5


def test_a_vector_goes_to_its_nearest_orientation():
    vectors = torch.tensor([[3, 0, -1, 0], [4, 0, -0.01, -2]]).view(2, 1, 4)
    lifted = se2cuda.lift_vectors(vectors, 8)
    assert lifted[:, 0].T.nonzero().tolist() == [[0, 1], [2, 4], [3, 6]]
    back = torch.tensor([[5 / 2**0.5, 0, -1, 0], [5 / 2**0.5, 0, 0, -2]])
    assert (se2cuda.project_vectors(lifted)[:, 0] - back).abs().max() < 1e-4


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("orientations", [5, 16])
def test_spline_channels_keep_the_exact_vector(degree, orientations):
    vectors = torch.randn(3, 2, 6, 7, dtype=torch.float64)
    vectors[0, :, 0] = 0
    lifted = se2cuda.lift_vectors(vectors.requires_grad_(), orientations, degree=degree)
    assert lifted.min() >= 0 and (lifted > 0).sum(1).max() == degree + 1
    assert (se2cuda.project_vectors(lifted, degree=degree) - vectors).abs().max() < 1e-12
    assert torch.autograd.grad(lifted.square().sum(), vectors)[0].isfinite().all()
