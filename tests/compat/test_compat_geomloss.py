"""The drop-in for GeomLoss, against the real one on a slow schedule, and against closed forms."""

import math

import pytest
import torch
from basics import l1

from se2cuda.compat.geomloss import ImagesBarycenter, sinkhorn_divergence


def blobs(shape, *centres, width=0.12):
    """Return Gaussians of mass 1 on the unit square or cube, [len(centres), 1, *shape]."""
    places = torch.stack(torch.meshgrid(*(torch.arange(n) / n for n in shape), indexing="ij"), -1)
    found = torch.stack([(places - torch.tensor(c)).square().sum(-1) for c in centres])
    return (-found / (2 * width**2)).flatten(1).softmax(1).view(-1, 1, *shape)


def test_the_real_one_comes_to_our_answers():
    """These are one test, since two processes must not compile the same formula in KeOps."""
    pytest.importorskip("pykeops")
    geomloss = pytest.importorskip("geomloss")
    for shape in ((8, 8), (4, 4, 4)):
        a, b = (x.flatten(2).softmax(2).view_as(x) for x in torch.randn(2, 2, 2, *shape))
        for options in ({}, {"reach": 0.3}, {"debias": False}, {"debias": False, "reach": 0.3}):
            x, y = a.clone().requires_grad_(), b * (1.5 if "reach" in options else 1)
            theirs, ours = (
                solve(x, y, scaling=0.995, **options)
                for solve in (geomloss.sinkhorn_divergence, sinkhorn_divergence)
            )
            torch.testing.assert_close(ours, theirs, rtol=0.015, atol=0)
        theirs, ours = (
            solve(a, b, scaling=0.995, reach=0.3, potentials=True)
            for solve in (geomloss.sinkhorn_divergence, sinkhorn_divergence)
        )
        assert all(l1(x, y) < 0.03 * y.abs().sum() for x, y in zip(ours, theirs, strict=True))
    pair, weights = blobs((16, 16), (0.3, 0.4), (0.6, 0.5)).transpose(0, 1), [[0.3, 0.7]]
    theirs = geomloss.ImagesBarycenter(pair, torch.tensor(weights), scaling_N=300)
    ours = ImagesBarycenter(pair, weights)
    assert ours.shape == theirs.shape and l1(ours, theirs) < 0.03


@pytest.mark.parametrize("shape", [(25, 37), (13, 21, 18)])
def test_a_shift_costs_half_of_its_square_on_any_sides(shape):
    a, b = blobs(shape, (0.4, 0.35, 0.5)[: len(shape)], (0.6, 0.55, 0.5)[: len(shape)], width=0.08)
    assert sinkhorn_divergence(a[None], b[None]).item() == pytest.approx(0.04, 0.02)
    axes = [(-1, 2), (0, 1), (0, 1)][: len(shape)]
    found = sinkhorn_divergence(a[None], b[None], axes=axes, blur=0.2)
    assert found.item() == pytest.approx(0.2, 0.02)
    middle = ImagesBarycenter(torch.stack([a, b], 1), [[0.5, 0.5]])
    assert l1(middle, blobs(shape, (0.5, 0.45, 0.5)[: len(shape)], width=0.08)) < 0.05


@pytest.mark.parametrize("debias", [False, True])
def test_gradients(debias):
    a, b = torch.rand(2, 1, 2, 3, 4).double() + 0.1

    def divergence(x):
        return sinkhorn_divergence(x, b, reach=0.5, debias=debias, tol=1e-11)

    def centre(x, weights):
        return ImagesBarycenter(x / x.sum((2, 3), keepdim=True), weights, 0.1, tol=1e-11)

    leaves = (a.requires_grad_(), torch.rand(1, 2).double().requires_grad_())
    assert torch.autograd.gradcheck(divergence, a, fast_mode=True)
    assert torch.autograd.gradcheck(centre, leaves, eps=1e-4, fast_mode=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"p": 1}, "p=1 is not supported"),
        ({"cost": math.dist}, "cost is not supported"),
        ({"truncate": 5}, "truncate"),
        ({"axes": [(0, 1)]}, "2 pairs"),
        ({"blur": 0}, "blur must be positive"),
        ({"a": torch.ones(1, 4, 4), "b": torch.ones(1, 4, 4)}, r"\[B, C, H, W\]"),
        ({"b": torch.ones(1, 1, 4, 5)}, "one shape"),
        ({"b": 2 * torch.ones(1, 1, 4, 4)}, "equal total masses"),
    ],
)
def test_what_we_lack_is_refused_by_name(options, message):
    with pytest.raises((NotImplementedError, TypeError, ValueError), match=message):
        sinkhorn_divergence(**dict.fromkeys("ab", torch.ones(1, 1, 4, 4)) | options)
