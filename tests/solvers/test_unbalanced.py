"""What a marginal penalty allows: unequal masses, large ones, and none."""

import dense
import numpy as np
import pytest
import torch
from basics import METRIC, digits, l1, lifted
from samples import Plain, measures

import se2cuda

KERNEL = se2cuda.GibbsKernel(2.0, METRIC)
MASSES = torch.tensor([1, 2, 0.5]).view(3, 1, 1, 1)


@pytest.mark.parametrize("rho", [0.3, 5.0, 200.0])
@pytest.mark.parametrize("folds", [False, True])
def test_a_barycenter_is_that_of_the_dense_algorithm(rho, folds):
    given, weights = MASSES * measures(3, 2, 4, 5).repeat(1, 2, 1, 1), np.array([0.25, 0.5, 0.25])
    given[:, 0, 0, 0] += 0 if folds else 0.1
    gibbs, firmness = dense.log_kernel(KERNEL, given.shape).exp(), rho / (rho + KERNEL.eps)
    right = dense.unbalanced_barycenter(gibbs, given, weights, firmness, int(200 + 20 * rho))
    found = se2cuda.barycenter(given, KERNEL, 4 * weights, marginal_penalty=rho, tol=1e-11)
    assert l1(found.measure, right) < 1e-8 * right.sum()
    assert found.n_iter < 600  # a plain loop takes about 13 rho / eps


@pytest.mark.parametrize("rho", [0.1, 1.0, 10.0])
@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_copies_have_their_balanced_barycenter_in_any_unit_of_mass(rho, unit):
    copies = measures(1, 4, 5, 6).expand(2, -1, -1, -1)
    found = se2cuda.barycenter(unit * copies, KERNEL, marginal_penalty=rho, tol=1e-8).measure
    assert l1(found / unit, dense.barycenter(KERNEL, copies, [0.5, 0.5])) < 1e-6


@pytest.mark.parametrize("folds", [False, True])
def test_a_barycenters_gradient_by_an_empty_cell_is_that_of_adding_mass(folds):
    given = MASSES * measures(3, 2, 4, 5).repeat(1, 2, 1, 1)
    given[:, 0, 0, 0] += 0 if folds else 0.1
    trace, probe = (given == 0) * torch.rand_like(given), torch.randn(2, 4, 5).repeat(2, 1, 1)

    def loss(masses):
        centre = se2cuda.barycenter(masses, KERNEL, marginal_penalty=3.0, tol=1e-12).measure
        return (centre * probe).sum()

    (gradient,) = torch.autograd.grad(loss(leaf := given.clone().requires_grad_()), leaf)
    slope = (loss(given + 1e-8 * trace) - loss(given)) / 1e-8
    assert (gradient * trace).sum().item() == pytest.approx(slope.item(), 1e-3)


@pytest.mark.parametrize("distance", [10, 40])
def test_the_gradient_at_exact_zeros_is_bounded_and_asks_for_ink(distance):
    guess, target = torch.zeros(2, 1, 56, 28)
    guess[0, 6, 4:24] = target[0, 6 + distance, 4:24] = 1
    loss = se2cuda.SinkhornLoss(orientations=8, marginal_penalty=10.0)
    (gradient,) = torch.autograd.grad(loss(guess.requires_grad_(), target), guess)
    assert gradient.abs().max() < 1e3 and (gradient[target > 0] < 0).all()
    assert gradient[0, 6 + distance].mean() < gradient[0, 6 + distance // 2].mean()


@pytest.mark.parametrize("rho", [1.0, 100.0, 1e5])
def test_a_barycenter_of_digits_in_float32(rho):
    given = MASSES * lifted(digits(4, 3), 8)
    found = se2cuda.barycenter(given, KERNEL, marginal_penalty=rho).measure
    right = se2cuda.barycenter(given.double(), KERNEL, marginal_penalty=rho, tol=1e-7).measure
    assert found.dtype == torch.float32 and l1(found, right) < 5e-3 * right.sum()


@pytest.mark.parametrize("folds", [False, True])
def test_the_gradient_of_a_barycenter(folds):
    def projected(half, weights):
        given = torch.cat([half, half if folds else half.flip(-1)], -3)
        return se2cuda.barycenter(
            given, KERNEL, weights, marginal_penalty=3.0, tol=1e-13
        ).measure.sum(-3)

    half, weights = MASSES * (measures(3, 2, 3, 4) + 0.01), torch.rand(2, 3).double()
    assert torch.autograd.gradcheck(
        projected, (half.requires_grad_(), weights.requires_grad_()), fast_mode=True
    )
    holed = (half.detach() * (half > 0.02)).requires_grad_()
    assert torch.autograd.grad(projected(holed, weights).square().sum(), holed)[0].isfinite().all()


@pytest.mark.parametrize("rho", [300.0, 1e5])
def test_coarser_grids_save_iterations_and_change_nothing(rho):
    images = torch.nn.functional.interpolate(torch.stack([digits(4, 1), digits(9, 1)]), 90)
    given = MASSES[:2] * lifted(images[:, 0].double(), 1)
    found = se2cuda.barycenter(given, KERNEL, marginal_penalty=rho, tol=1e-7)
    alone = se2cuda.barycenter(given, Plain(KERNEL), marginal_penalty=rho, tol=1e-7)
    assert found.n_iter < alone.n_iter and l1(found.measure, alone.measure) < 1e-5


def test_a_barycenter_refuses_what_it_cannot_do():
    for message, options in (
        ("debias together", {"debias": True, "marginal_penalty": 1}),
        ("must be positive", {"marginal_penalty": 0}),
    ):
        with pytest.raises(ValueError, match=message):
            se2cuda.barycenter(measures(2, 2, 3, 3), KERNEL, **options)


@pytest.mark.parametrize("scale", [1, 255, 65535])
def test_large_masses_do_not_cancel_in_float32(scale):
    target = digits(2, 1) * (scale / 255)
    near, loss = (
        0.99 * target + 0.01 * digits(7, 1) * (scale / 255),
        se2cuda.SinkhornLoss(marginal_penalty=10.0),
    )
    values, gradients = [], []
    for x in (near.requires_grad_(), near.detach().double().requires_grad_()):
        values.append(loss(x, target.to(x.dtype)))
        gradients += torch.autograd.grad(values[-1], x)
    assert values[0].item() == pytest.approx(values[1].item(), 1e-2) and values[1] > 0
    assert l1(*gradients) < 2e-2 * gradients[1].abs().sum()


@pytest.mark.parametrize("penalty", [3.0, (None, 3.0)])
def test_a_blank_measure_has_its_limit(penalty):
    a, b = measures(2, 3, 4, 5, 6)
    scales = torch.tensor([1, 0, 1.0], dtype=torch.float64).view(3, 1, 1, 1)
    given = (a * scales).requires_grad_(), (2 * b).requires_grad_()
    found = se2cuda.sinkhorn(*given, KERNEL, marginal_penalty=penalty, tol=1e-10)
    near = se2cuda.sinkhorn(
        a * (scales + 1e-30), given[1], KERNEL, marginal_penalty=penalty, tol=1e-10
    )
    assert found.value[1].item() == pytest.approx(3.0 * 2) and found.converged.all()
    for name in ("value", "value_haar", "value_linear", "marginal_a", "marginal_b"):
        assert l1(getattr(found, name).detach(), getattr(near, name).detach()) < 1e-7
    assert not (found.plan_operator @ b)[1].any()
    by_a, by_b = torch.autograd.grad(found.value.sum(), given)
    assert by_a.isfinite().all() and (by_a[1] * b[1]).sum() < 0
    assert l1(by_b, torch.autograd.grad(near.value.sum(), given[1])[0]) < 1e-6


def test_blank_images_do_not_stop_a_batch():
    x, y = (digits(label, 4)[:, ::2, ::2] / 255 for label in (2, 7))
    x[[0, 2]], y[[1, 2]] = 0, 0
    loss = se2cuda.SinkhornLoss(marginal_penalty=10.0, orientations=4)
    values = loss(x.requires_grad_(), y)
    (gradient,) = torch.autograd.grad(values.sum(), x)
    faint = 1e-30 * digits(1, 1)[:, ::2, ::2].double()
    assert (
        l1(values.detach(), loss(x.double() + faint, y.double() + faint).detach())
        < 1e-3 * values.max()
    )
    assert gradient.isfinite().all() and (gradient[0] * y[0]).sum() < 0 < (gradient[1] * x[1]).sum()
    with pytest.raises(ValueError, match=r"x\[0\] has zero total mass.*marginal_penalty"):
        se2cuda.SinkhornLoss()(x, y)
    with pytest.raises(ValueError, match=r"a has zero total mass.*marginal_penalty"):
        se2cuda.sinkhorn(x[:1], y[:1], KERNEL, marginal_penalty=(1.0, None))
