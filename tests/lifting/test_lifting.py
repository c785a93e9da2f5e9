import math

import numpy as np
import pytest
import torch
from samples import DTYPES, mirror, quarter_turn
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


@pytest.mark.parametrize("degree", [0, 1, 2, 3])
def test_an_axial_lift_ignores_signs_and_gives_each_direction_half(degree):
    vectors, signs = torch.randn(3, 2, 6, 7).double(), torch.randn(3, 1, 6, 7).sign()
    measure = se2cuda.lift_vectors(signs * vectors, 12, degree=degree, axial=True)
    both = (se2cuda.lift_vectors(sign * vectors, 12, degree=degree) for sign in (1, -1))
    torch.testing.assert_close(measure, sum(both) / 2)
    assert torch.equal(*measure.chunk(2, 1))
    if degree:
        back = se2cuda.project_vectors(measure, degree=degree, axial=True)
        torch.testing.assert_close(back * (back * vectors).sum(1, keepdim=True).sign(), vectors)


def test_an_axial_lift_needs_opposite_orientations():
    with pytest.raises(ValueError, match="even number of orientations"):
        se2cuda.lift_vectors(torch.ones(2, 3, 3), 5, axial=True)
