"""Debiasing, gradients, and the comparison with POT."""

import itertools

import dense
import pytest
import torch
from basics import METRIC, digits, l1, lifted, normalised
from samples import measures

import se2cuda

KERNEL = se2cuda.GibbsKernel(1.0, (1, 1.2, 0.7))


def bump(width, centre=47.5, cells=96):
    """Return a Gaussian of mass 1 on one row of the plane."""
    x = torch.arange(cells, dtype=torch.float64) - centre
    return (-x.square() / (2 * width**2)).softmax(0).view(1, 1, -1)


@pytest.mark.parametrize("debias", [False, True])
def test_against_pot(ot, debias):
    given, weights = (
        normalised(torch.rand(3, 4, 4, 5).double() + 0.3),
        torch.tensor([0.2, 0.5, 0.3]).double(),
    )
    solver = ot.bregman.barycenter_debiased if debias else ot.bregman.barycenter
    cost = dense.cost(given.shape[1:], KERNEL.metric)
    theirs = solver(
        given.flatten(1).T,
        cost,
        1.0,
        weights,
        method="sinkhorn_log",
        stopThr=1e-13,
        numItermax=10**4,
    )
    ours = se2cuda.barycenter(given, KERNEL, weights, debias=debias, tol=1e-10)
    assert l1(ours.measure.flatten(), theirs) < 1e-6


@pytest.mark.parametrize("orientations", [1, 8])
def test_debiased_copies_come_back_sharp(orientations):
    kernel, image = se2cuda.GibbsKernel(2.0, (1, 1.2, 3)), lifted(digits(3, 1), orientations)
    blurred, sharp = (
        se2cuda.barycenter(image.repeat(3, 1, 1, 1), kernel, debias=d) for d in (False, True)
    )
    assert (
        sharp.converged and l1(sharp.measure, image[0]) < 0.05 < l1(blurred.measure, image[0]) / 5
    )


@pytest.mark.parametrize(
    ("metric", "reason"), [((1, 5, 2.5), "not positive definite"), ((1, 1, 6), "deconvolution")]
)
def test_debiasing_says_why_it_stopped(metric, reason):
    with pytest.warns(se2cuda.ConvergenceWarning, match=reason):
        se2cuda.barycenter(
            measures(2, 16, 12, 12), se2cuda.GibbsKernel(4.0, metric), debias=True, max_iter=3
        )


@pytest.mark.parametrize("eps", [3.0, 4.0, 6.0])
def test_debiasing_on_the_plane_reaches_a_tight_tolerance(eps):
    """Gaussians of widths 2 and 10 have the Gaussian of width 6 as their debiased barycenter."""
    narrow, wide, mean = (bump(width) for width in (2, 10, 6))
    given = torch.stack([narrow, wide])
    result = se2cuda.barycenter(given, se2cuda.GibbsKernel(eps), debias=True, tol=1e-7)
    assert result.converged and l1(result.measure, mean) < 2e-3


@pytest.mark.parametrize("tol", [1e-2, 1e-3, 1e-4])
@pytest.mark.parametrize("eps", [1.0, 2.0])
def test_debiasing_keeps_its_detail_when_the_stencil_changes(eps, tol):
    """Tails that a stencil cannot serve make the plans wild once a longer kernel reaches them.

    The barycenter of two Gaussians is still the Gaussian of their mean centre and mean width.
    """
    for centre, shift, narrow, wide in itertools.product((22, 26), (2, 4), (1, 2), (3, 4)):
        given = torch.stack([bump(narrow, centre, 48), bump(wide, centre + shift, 48)])
        result = se2cuda.barycenter(given, se2cuda.GibbsKernel(eps), debias=True, tol=tol)
        assert result.converged
        assert l1(result.measure, bump((narrow + wide) / 2, centre + shift / 2, 48)) < 0.06


def dense_debiased(rows, eps):
    """Return the debiased barycenters of pairs [problems, 2, cells], by the plain iteration."""
    x = torch.arange(rows.shape[-1], dtype=torch.float64)
    gains, log_v = -(x[:, None] - x).square() / eps, torch.zeros_like(rows)
    log_d = log_v[:, :1]

    def smooth(logs):
        return (logs[..., None, :] + gains).logsumexp(-1)

    for _ in range(400):
        arrived = smooth(rows.log() - smooth(log_v))
        centre = log_d + arrived.mean(1, keepdim=True)
        log_v, log_d = centre - arrived, (log_d + centre - smooth(log_d)) / 2
    return centre[:, 0].exp()


@pytest.mark.parametrize("eps", [0.7, 1.5])
def test_debiasing_when_steep_tails_outrun_the_pair_lists(eps):
    """Each measure is the product of two rows, and so is their barycenter."""
    cases = itertools.product((22, 26), (2, 4, 7), (3, 4))
    rows = torch.stack([torch.cat([bump(1, c, 48), bump(w, c + s, 48)]) for c, s, w in cases])
    for pair, row in zip(rows, dense_debiased(rows[:, :, 0], eps), strict=True):
        given, kernel = (pair * pair.mT)[:, None], se2cuda.GibbsKernel(eps)
        result = se2cuda.barycenter(given, kernel, debias=True, max_iter=600)
        assert result.converged and l1(result.measure[0], row * row[:, None]) < 2e-3


def test_debiasing_with_an_indefinite_kernel():
    result = se2cuda.barycenter(
        lifted(digits(1, 2)[:, ::2, ::2]), se2cuda.GibbsKernel(4.0, (1, 5, 2.5)), debias=True
    )
    assert result.converged and result.measure.sum().item() == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("debias", [False, True])
def test_gradients_by_measures_and_weights(debias):
    given = (torch.rand(2, 2, 2, 3).double() + 0.5).requires_grad_()
    weights = (torch.rand(2, 2).double() + 0.2).requires_grad_()

    def centre(measures, shares):
        return se2cuda.barycenter(
            normalised(measures) * measures.sum(), KERNEL, shares, debias=debias, tol=1e-13
        ).measure

    assert torch.autograd.gradcheck(centre, (given, weights), fast_mode=True)


def test_gradients_at_the_edges():
    """On folded input, by a weight of zero and by an empty cell."""
    given, probe = (
        normalised(measures(3, 2, 4, 5).repeat(1, 2, 1, 1)),
        torch.randn(4, 4, 5).double(),
    )
    weights = torch.tensor([0.0, 1, 2], dtype=torch.float64)

    def loss(measures, shares):
        return (se2cuda.barycenter(measures, KERNEL, shares, tol=1e-13).measure * probe).sum()

    toward = torch.zeros_like(given)
    toward[1] = -given[1]
    toward[1][tuple((given[1] == 0).nonzero()[0])] = 1
    inputs = given.clone().requires_grad_(), weights.clone().requires_grad_()
    grad_measures, grad_weights = torch.autograd.grad(loss(*inputs), inputs)
    moves = (given + 1e-7 * toward, weights), (given, weights + torch.tensor([1e-7, 0, 0]))
    slopes = [((loss(*moved) - loss(given, weights)) / 1e-7).item() for moved in moves]
    assert [(grad_measures * toward).sum().item(), grad_weights[0].item()] == pytest.approx(
        slopes, abs=1e-4
    )


def test_weights_are_recovered_by_descent_in_float32():
    kernel, given = se2cuda.GibbsKernel(2.0, METRIC), lifted(digits(4, 2)[:, ::2, ::2], 4)
    wanted, t = (
        se2cuda.barycenter(given, kernel, [0.3, 0.7]).measure,
        torch.tensor(0.6, requires_grad=True),
    )
    optimiser = torch.optim.LBFGS([t], max_iter=5, line_search_fn="strong_wolfe")

    def closure():
        optimiser.zero_grad()
        s = t.clamp(0, 1)
        loss = 1e4 * (se2cuda.barycenter(given, kernel, [s, 1 - s]).measure - wanted).square().sum()
        loss.backward()
        return loss

    optimiser.step(closure)
    assert t.item() == pytest.approx(0.3, abs=0.01)


def test_the_gradient_where_debiasing_empties_cells():
    torch.manual_seed(11)
    given = normalised((0.2 + torch.rand(2, 1, 4, 5, dtype=torch.float64)) ** 4)
    kernel = se2cuda.GibbsKernel(0.1, (1 / 4, 1 / 3, 1))

    def centre(measures, weights):
        return se2cuda.barycenter(
            normalised(measures), kernel, weights, debias=True, tol=1e-12
        ).measure

    inputs = given.requires_grad_(), torch.tensor([0.4, 0.6]).double().requires_grad_()
    assert centre(*inputs).min() < 1e-10
    assert torch.autograd.gradcheck(centre, inputs, fast_mode=True)
