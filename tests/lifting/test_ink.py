"""The ink lift, and the loss, the tables and the barycenters that take it."""

import math
import pickle

import dense
import numpy as np
import pytest
import torch
from basics import digits, l1, normalised
from samples import DTYPES, mirror, quarter_turn
from scipy import ndimage
from torch.nn.functional import pad

import se2cuda
from se2cuda import lift_ink

KERNEL = se2cuda.GibbsKernel(2.0, (1, 1, 6))  # the default of the loss


def bar(degrees, side=41, length=15):
    x, y = torch.arange(side).double() - side // 2, torch.arange(side)[:, None].double() - side // 2
    cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    across, along = y * cos - x * sin, x * cos + y * sin
    return (1.5 - across.abs()).clamp(0, 1) * (length - along.abs()).clamp(0, 1)


def small_digits(label, count):
    return digits(label, count)[:, 2:-2:2, 4:-4:2].double() / 255


@pytest.mark.parametrize("orientations", [3, 4, 16])
def test_against_its_definition(orientations):
    image, (y, x) = np.pad(torch.rand(6, 9).double() ** 4, 2), np.mgrid[-3:4, -3:4]
    blur, window = np.exp(-(x * x + y * y) / 2), np.exp(-(x * x + y * y) / 1.28)[1:-1, 1:-1]
    blur, window = blur / blur.sum(), window / window.sum()

    def energy(taps):
        filtered = ndimage.correlate(image, taps, mode="constant")
        return ndimage.correlate(filtered**2, window, mode="constant")

    angles = 2 * np.pi * np.arange(orientations) / orientations
    squares = [(y * np.cos(theta) - x * np.sin(theta)) ** 2 for theta in angles]
    energies = np.array([energy(blur * (s - (blur * s).sum())) for s in squares])
    shares = np.exp(4 * energies / (energies.mean(0) + energy(blur / 10)))
    right = (image * shares / shares.sum(0))[:, 2:-2, 2:-2]
    np.testing.assert_allclose(lift_ink(image[2:-2, 2:-2], orientations), right, atol=1e-12)


@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (2, 3, 8, 13), (0, 4, 4)])
@pytest.mark.parametrize("orientations", [1, 2, 5, 16])
@pytest.mark.parametrize("dtype", DTYPES)
def test_it_lies_on_the_ink_and_project_undoes_it(shape, orientations, dtype):
    image = torch.randn(shape, dtype=dtype).relu()
    ink = lift_ink(image, orientations)
    assert ink.shape == (*shape[:-2], orientations, *shape[-2:]) and (ink >= 0).all()
    torch.testing.assert_close(se2cuda.project(ink), image, atol=0, rtol=1e-6)
    assert orientations % 2 or torch.equal(*ink.chunk(2, -3))


def test_it_is_equivariant_and_local():
    image = torch.rand(10, 14, dtype=torch.float64) ** 4
    ink = lift_ink(image)
    torch.testing.assert_close(lift_ink(image.rot90(-1)), quarter_turn(ink), atol=1e-13, rtol=0)
    torch.testing.assert_close(lift_ink(image.flip(0)), mirror(ink), atol=1e-13, rtol=0)
    canvas = pad(image, (7, 6, 3, 0))
    canvas[:, -1] = 1000
    torch.testing.assert_close(lift_ink(canvas)[:, 3:, 7:-6], ink, atol=1e-13, rtol=0)


@pytest.mark.parametrize("scale", [0, 1e-30, 1e30])
def test_the_scale_of_the_ink_does_not_matter(scale):
    image = torch.rand(7, 8) ** 4
    given = (scale * image).requires_grad_()
    torch.testing.assert_close(lift_ink(given), scale * lift_ink(image), atol=scale / 1e5, rtol=0)
    assert torch.autograd.grad(lift_ink(given)[0].sum(), given)[0].abs().max() < 10


@pytest.mark.parametrize("degrees", [0, 17, 45, 100])
def test_a_stroke_has_its_own_orientation(degrees):
    masses = lift_ink(bar(degrees)).sum((1, 2))
    mean = (masses * torch.exp(4j * math.pi * torch.arange(16) / 16)).sum() / masses.sum()
    assert abs(mean) > 0.85 and abs(mean.angle().rad2deg() / 2 % 180 - degrees) % 179 < 2


def test_a_crossing_has_both_of_its_orientations():
    shares = lift_ink(torch.maximum(bar(0), bar(90)))[:8, 20, 20]
    assert abs(shares[0] - shares[4]) < 1e-12 and shares[0] > 2 * shares[2]


def test_it_is_smooth_where_pixels_tie_for_the_peak():
    image = 0.1 + 0.9 * (torch.rand(5, 6) > 0.5).double()
    assert torch.autograd.gradcheck(lambda x: lift_ink(x, 6), image.requires_grad_())


def test_the_loss_is_the_divergence_of_the_lifts_on_any_canvas():
    x, y = small_digits(3, 2), small_digits(8, 2)
    right = se2cuda.sinkhorn_divergence(
        *(normalised(lift_ink(i)) for i in (x, y)), KERNEL, tol=1e-8
    )
    loss = se2cuda.SinkhornLoss(lift="ink", tol=1e-8)
    for margins in ((0, 0), (3, 60, 40, 0)):
        torch.testing.assert_close(loss(pad(x, margins), pad(y, margins)), right)
    torch.testing.assert_close(loss(x[:, None], y[:, None]), right)
    torch.testing.assert_close(pickle.loads(pickle.dumps(loss))(x, y), right)


def dense_unbalanced(a, b, rho):
    """Return the value less eps |a| |b|, and its slope by a, from plain iterations."""
    logs, a, b, eps = dense.log_kernel(KERNEL, a.shape), a.flatten(), b.flatten(), KERNEL.eps
    f, power = torch.zeros_like(a), -eps * rho / (rho + eps)
    for _ in range(150):
        g = power * (logs + a.log() + f / eps).logsumexp(1)
        f = power * (logs + b.log() + g / eps).logsumexp(1)
    moved = a @ (-f / rho).exp()
    value = rho * (a.sum() + b.sum()) - (2 * rho + eps) * moved
    return value, rho - (rho + eps) * (-f / rho).exp()


@pytest.mark.parametrize("rho", [1.0, 10.0])
@pytest.mark.parametrize("dtype", DTYPES)
def test_mass_far_from_any_partner_against_dense_sums(rho, dtype):
    """The first pair lies wholly out of a stencil's reach, and the others in part."""
    a, b = torch.zeros(2, 3, 2, 2, 48, dtype=torch.float64)
    a[..., :4], b[..., -4:] = torch.rand(2, 3, 2, 2, 4)
    b[1, ..., 3:6], a[2] = 0.5, a[2] + 1e-3
    given = a.to(dtype).requires_grad_(), b.to(dtype).requires_grad_()
    found = se2cuda.sinkhorn_divergence(*given, KERNEL, marginal_penalty=rho, tol=1e-5)
    slopes = torch.autograd.grad(found.sum(), given)
    for k, (x, y) in enumerate(zip(a.detach(), b.detach(), strict=True)):
        (xy, by_x), (_, by_y) = dense_unbalanced(x, y, rho), dense_unbalanced(y, x, rho)
        (xx, own_x), (yy, own_y) = dense_unbalanced(x, x, rho), dense_unbalanced(y, y, rho)
        assert found[k].item() == pytest.approx(float(xy - (xx + yy) / 2), 1e-4)
        for slope, right, held in zip(slopes, (by_x - own_x, by_y - own_y), (x, y), strict=True):
            # In an empty cell beside mass that has no partner, the slope is beyond any type.
            errors = (slope[k].flatten() - right) / (rho + right.abs())
            assert errors[held.flatten() > 0].abs().max() < 1e-3
            assert slope.isfinite().all()


def test_against_an_empty_mask():
    guess, rho = (0.01 + 0.8 * small_digits(2, 1)).requires_grad_(), 10.0
    value = se2cuda.SinkhornLoss(lift="ink", marginal_penalty=rho, tol=1e-8)(guess, 0 * guess)
    ink = lift_ink(guess.detach())
    kept = se2cuda.sinkhorn(ink, ink, KERNEL, marginal_penalty=rho, tol=1e-8).marginal_a.sum()
    assert value.item() == pytest.approx((rho + KERNEL.eps / 2) * kept.item(), 1e-6)
    assert torch.autograd.grad(value, guess)[0].min() > 0


@pytest.mark.parametrize("lift", ["ink", "score"])
@pytest.mark.parametrize("rho", [None, 5.0])
def test_queries_against_a_gallery(lift, rho):
    queries, gallery = small_digits(3, 2), small_digits(8, 4)
    gallery[1], gallery[2] = queries[0], gallery[2] * (rho is None)
    options = {"lift": lift, "orientations": 4, "marginal_penalty": rho, "tol": 1e-8}
    loss, table = se2cuda.SinkhornLoss(**options), se2cuda.pairwise_divergences
    right = loss(queries.repeat_interleave(4, 0), gallery.repeat(2, 1, 1)).view(2, 4)
    found = table(queries, gallery.numpy(), **options)
    torch.testing.assert_close(found, right)
    assert found[0, 1] == 0
    torch.testing.assert_close(table(torch.cat([queries, gallery]), **options)[2:, :2], right.T)


def test_half_way_between_two_turned_bars_is_a_bar():
    ends = torch.stack([bar(-25), bar(25)]).float()
    middle = se2cuda.image_barycenter(ends, lift="ink")
    assert np.corrcoef(middle.flatten(), bar(0).flatten())[0, 1] > 0.85
    kernel = se2cuda.GibbsKernel(1.0, (1, 1, 6))
    assert l1(middle, se2cuda.barycenter(normalised(lift_ink(ends)), kernel).measure.sum(0)) < 5e-3


def test_the_gradient_of_a_barycenter():
    def averaged(images):
        options = {"lift": "ink", "orientations": 4, "differentiable": True, "tol": 1e-11}
        return se2cuda.image_barycenter(images, kernel=se2cuda.GibbsKernel(2.0), **options)

    images = (0.05 + torch.rand(2, 4, 5).double() ** 2).requires_grad_()
    assert torch.autograd.gradcheck(averaged, images, fast_mode=True)


EYES = torch.eye(4)[None]


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("image holds a negative", lambda: lift_ink(-EYES)),
        ("image holds NaN", lambda: lift_ink(EYES / 0)),
        ("y holds a negative", lambda: se2cuda.SinkhornLoss(lift="ink")(EYES, EYES - 0.1)),
        ("lift must be", lambda: se2cuda.SinkhornLoss(lift="cake")),
        ("lift must be", lambda: se2cuda.image_barycenter(EYES, lift=None)),
        ("lift must be", lambda: se2cuda.pairwise_divergences(EYES, lift="Ink")),
        ("one size", lambda: se2cuda.pairwise_divergences(EYES, EYES[:, 1:])),
        (r"gallery\[0\] has zero", lambda: se2cuda.pairwise_divergences(EYES, 0 * EYES)),
    ],
)
def test_bad_input(message, call):
    with pytest.raises(ValueError, match=message):
        call()
