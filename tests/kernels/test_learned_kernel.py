"""Gradients by eps and the metric, against differences of solves with plain numbers."""

import copy

import pytest
import torch
from basics import METRIC, digits, normalised
from samples import measures

import se2cuda

NUMBERS = torch.tensor([1.7, 0.8, 1.5, 2.0], dtype=torch.float64)
TIGHT = {"tol": 1e-12}


def inputs(folds):
    given = measures(3, 2 if folds else 4, 5, 6)
    return normalised(given.repeat(1, 2, 1, 1)) if folds else given


def masses(given):
    return given * torch.tensor([1, 2, 0.5]).view(3, 1, 1, 1)


RESULTS = {
    "apply": lambda k, m: k.apply(m - 0.01),
    "log_apply": lambda k, m: k.log_apply(30 * m.log()),
    "value": lambda k, m: se2cuda.sinkhorn(3 * m[0], 3 * m[1:], k, **TIGHT).value,
    "unbalanced value": lambda k, m: (
        se2cuda.sinkhorn(m[0], masses(m), k, marginal_penalty=(2.0, 5.0), **TIGHT).value
    ),
    "divergence": lambda k, m: se2cuda.sinkhorn_divergence(m[0], m[1:], k, **TIGHT),
    "unbalanced divergence": lambda k, m: se2cuda.sinkhorn_divergence(
        m[1], masses(m), k, marginal_penalty=2.0, **TIGHT
    ),
    "barycenter": lambda k, m: (
        se2cuda.barycenter(2 * m, k, [[1, 2, 3], [0, 1, 1]], **TIGHT).measure
    ),
    "projected barycenter": lambda k, m: se2cuda.barycenter(m, k, **TIGHT).measure.sum(0),
    "debiased barycenter": lambda k, m: (
        se2cuda.barycenter(normalised(m + 0.03), k, debias=True, **TIGHT).measure
    ),
    "unbalanced barycenter": lambda k, m: (
        se2cuda.barycenter(masses(m), k, marginal_penalty=4.0, **TIGHT).measure
    ),
    "projected unbalanced barycenter": lambda k, m: se2cuda.barycenter(
        masses(m), k, marginal_penalty=4.0, **TIGHT
    ).measure.sum(0),
    "image barycenter": lambda k, m: se2cuda.image_barycenter(
        m[:, 0], kernel=k, orientations=4, differentiable=True, **TIGHT
    ),
}


@pytest.mark.parametrize("folds", [False, True])
@pytest.mark.parametrize("name", RESULTS)
def test_gradient(name, folds):
    given = inputs(folds)

    def result(eps, metric):
        return RESULTS[name](se2cuda.GibbsKernel(eps, metric, spacing=1.2), given)

    leaf = NUMBERS.clone().requires_grad_()
    found = result(leaf[0], leaf[1:])
    probe = torch.randn_like(found)
    (gradient,) = torch.autograd.grad(found, leaf, probe)
    for slope, step in zip(gradient, 1e-5 * torch.eye(4).double(), strict=True):
        ahead, behind = (
            result(x[0], x[1:]) for x in ((NUMBERS + step).tolist(), (NUMBERS - step).tolist())
        )
        assert abs(slope - ((ahead - behind) * probe).sum() / 2e-5) < 1e-5 * gradient.abs().max()


def test_float32_on_digits():
    x, y = digits(3, 2), digits(8, 2)
    gradients = []
    for dtype, tol in ((torch.float32, 1e-3), (torch.float64, 1e-7)):
        leaf = NUMBERS.to(dtype, copy=True).requires_grad_()
        loss = se2cuda.SinkhornLoss(se2cuda.GibbsKernel(leaf[0], leaf[1:]), orientations=8, tol=tol)
        gradients += torch.autograd.grad(loss(x.to(dtype), y.to(dtype)).sum(), leaf)
    assert (gradients[0] - gradients[1]).abs().max() < 1e-2 * gradients[1].abs().max()


def test_each_call_reads_the_tensors_and_a_result_keeps_its_own():
    eps, sideways = (torch.tensor(x, requires_grad=True) for x in (2.0, 1.5))
    kernel, (a, b) = se2cuda.GibbsKernel(eps, (1, sideways, 3)), measures(2, 4, 5, 6)
    before = se2cuda.sinkhorn(a, b, kernel)
    with torch.no_grad():
        eps *= 2
    doubled = se2cuda.GibbsKernel(4.0, METRIC)
    torch.testing.assert_close(kernel.log_apply(a), doubled.log_apply(a))
    torch.testing.assert_close(kernel.cost_matrix((2, 2, 2)), doubled.cost_matrix((2, 2, 2)))
    torch.testing.assert_close(before.plan_operator @ torch.ones_like(b), before.marginal_a)
    with torch.no_grad():
        sideways -= 2
    with pytest.raises(ValueError, match=r"metric\[1\] must be positive"):
        se2cuda.sinkhorn(a, b, kernel)


@pytest.mark.parametrize("leaf", [torch.nn.Parameter, torch.Tensor.requires_grad_])
def test_the_loss_has_them_as_parameters(leaf):
    eps, metric = leaf(torch.tensor(2.0)), leaf(torch.tensor(METRIC))
    loss, (x, y) = (
        se2cuda.SinkhornLoss(se2cuda.GibbsKernel(eps, metric), orientations=4),
        torch.rand(2, 1, 6, 5),
    )
    assert dict(loss.named_parameters()).keys() == loss.state_dict().keys() == {"eps", "metric"}
    earlier, twin = loss(x, y), copy.deepcopy(loss)
    earlier.backward()
    torch.optim.SGD(loss.parameters(), 0.1).step()
    later = loss(x, y)
    assert later < earlier == twin(x, y)
    assert torch.func.functional_call(twin, loss.state_dict(), (x, y)) == later
    twin.load_state_dict(loss.state_dict())
    assert twin(x, y) == later
    loss.kernel = None
    assert not list(loss.parameters())


LEAF = torch.tensor(2.0, requires_grad=True)


@pytest.mark.parametrize(
    ("message", "make"),
    [
        ("learned only in a GibbsKernel", lambda: se2cuda.HeatKernel(LEAF)),
        ("learned only in a GibbsKernel", lambda: se2cuda.GibbsKernel(1.0, (1, LEAF, 1), p=1)),
        ("learned only in a GibbsKernel", lambda: se2cuda.GibbsKernel(LEAF, distance="exact")),
        ("spacing is not differentiable", lambda: se2cuda.GibbsKernel(1.0, spacing=LEAF)),
        ("eps must be positive", lambda: se2cuda.GibbsKernel(-LEAF)),
        ("eps must be one real number", lambda: se2cuda.GibbsKernel(LEAF.expand(2))),
        ("metric must be three", lambda: se2cuda.GibbsKernel(1.0, LEAF.expand(2))),
    ],
)
def test_refusals(message, make):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
