"""A barycenter's gradient by default, against finite differences and a tight solve."""

import pytest
import torch
from basics import METRIC, digits, lifted, normalised

import se2cuda

KERNEL = se2cuda.GibbsKernel(2.0, METRIC)


@pytest.mark.parametrize("orientations", [1, 4])
def test_a_smooth_gradient(orientations):
    """Its linear system has a tiny residual from the start, however wrong the answer."""
    pair = torch.stack([digits(4, 1), digits(9, 1)])
    pair = torch.nn.functional.interpolate(pair, (60, 64), mode="bilinear")
    given = lifted(pair[:, 0], orientations)
    probe, toward = torch.linspace(0, 3, 64).sin(), given * torch.linspace(-1, 1, 64)
    toward[1] *= -1
    toward -= given * toward.sum((1, 2, 3), keepdim=True)

    def loss(inputs, tol):
        return (se2cuda.barycenter(inputs, KERNEL, [1, 3], tol=tol).measure * probe).sum()

    up, down = (loss(normalised(given.double() + h * toward), 1e-8) for h in (1e-3, -1e-3))
    (gradient,) = torch.autograd.grad(loss(given.requires_grad_(), 1e-3), given)
    assert (gradient * toward).sum().item() == pytest.approx((up - down).item() / 2e-3, abs=3e-4)


def strokes(side, count):
    """Two drawings of lines that are one pixel wide."""
    ends, images = torch.rand(2, count, 2, 2) * (side - 1), torch.zeros(2, side, side)
    along = torch.linspace(0, 1, 2 * side)[:, None, None, None]
    cells = ends[:, :, 0].lerp(ends[:, :, 1], along).round().long()
    images[torch.arange(2)[:, None], cells[..., 0], cells[..., 1]] = 1
    return images


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("lift", [lambda x: normalised(x[:, None]), lambda x: lifted(x, 8)])
def test_thin_strokes_are_within_two_percent(seed, lift):
    torch.manual_seed(seed)
    given = lift(strokes(48, 3))
    probe = torch.randn(1, 1, 6, 6)
    probe = torch.nn.functional.interpolate(probe, 48, mode="bicubic")[0]

    def gradient(x, **options):
        centre = se2cuda.barycenter(x.requires_grad_(), KERNEL, **options).measure
        return torch.autograd.grad((centre * probe).sum(), x)[0]

    right = gradient(given.double(), tol=1e-8)
    error = gradient(given.clone()) - right
    assert (given * error**2).sum() < 0.02**2 * (given * right**2).sum()
