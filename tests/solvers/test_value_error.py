"""A solve that says that it has converged has the right value, and not only the right marginals."""

import warnings

import dense
import pytest
import torch
from basics import normalised

import se2cuda

KERNEL = se2cuda.GibbsKernel(2.0, (1, 1.5, 3))


def two_cells(gap, share, dtype=torch.float32):
    """Two far cells of equal mass, between which this share of all mass must move."""
    pair = torch.zeros(2, 1, 3, gap + 1, dtype=torch.float64)
    pair[0, 0, 1, [0, gap]] = 0.5
    pair[1, 0, 1, [0, gap]] = torch.tensor([0.5 - share, 0.5 + share], dtype=torch.float64)
    return pair.to(dtype)


def exact_value(a, b):
    """The plan of two such cells keeps all that it can in place."""
    left, right = (x[x > 0].double() for x in (a, b))
    moved = left[0] - right[0]
    plan = torch.stack([right[0], moved, 0 * moved, left[1]]).view(2, 2)
    entropy = torch.xlogy(plan, plan / left[:, None] / right).sum()
    return moved * (a.shape[-1] - 1) ** 2 + KERNEL.eps * entropy


def exact_divergence(a, b):
    return (exact_value(a, b) - (exact_value(a, a) + exact_value(b, b)) / 2).item()


@pytest.mark.parametrize(("gap", "share"), [(30, 2e-4), (90, 2e-5), (60, 3e-3)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_little_mass_that_has_far_to_go(gap, share, dtype):
    a, b = two_cells(gap, share, dtype)
    result = se2cuda.sinkhorn(a, b, KERNEL)
    assert result.converged and result.value == pytest.approx(exact_value(a, b).item(), rel=0.01)
    found = se2cuda.sinkhorn_divergence(a, b, KERNEL)
    assert found == pytest.approx(exact_divergence(a, b), rel=0.01)


def test_each_problem_of_a_batch_is_held_to_its_own_value():
    pairs = torch.stack([two_cells(40, share) for share in (0.2, 1e-4, 0, 4e-4)], 1)
    exact = [exact_divergence(*pair) for pair in pairs.unbind(1)]
    assert se2cuda.sinkhorn_divergence(*pairs, KERNEL).tolist() == pytest.approx(exact, rel=0.01)


def test_the_loss_its_gradient_and_the_table():
    a, b = two_cells(40, 2e-4)
    exact, options = exact_divergence(a, b), {"orientations": 1}
    loss = se2cuda.SinkhornLoss(KERNEL, **options)(a.requires_grad_(), b)
    table = se2cuda.pairwise_divergences(a.detach(), b, kernel=KERNEL, **options)
    assert [loss.item(), table.item()] == pytest.approx([exact] * 2, rel=0.01)
    (slope,) = torch.autograd.grad(loss, a)
    assert slope[0, 1, 0] - slope[0, 1, -1] == pytest.approx(40**2, rel=0.02)


def test_a_kernel_that_is_known_only_by_applying_it():
    a, b = two_cells(12, 2e-4)
    paths = se2cuda.PathKernel(2.0, steps=1, reach=12)
    found, right = (se2cuda.sinkhorn_divergence(a, b, paths, tol=t).item() for t in (1e-3, 1e-6))
    assert found == pytest.approx(right, rel=0.01)
    assert found == pytest.approx(2e-4 * 12**2, rel=0.15)  # the border reflects paths


def test_a_value_that_max_iter_leaves_in_doubt_has_not_converged():
    (a, b), doubts = two_cells(90, 1e-4), 0
    for max_iter in range(2, 12):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = se2cuda.sinkhorn(a, b, KERNEL, max_iter=max_iter)
        if result.converged:
            assert result.value == pytest.approx(exact_value(a, b).item(), rel=0.01)
        elif result.residual <= 1e-3:
            assert "far to go" in str(caught[0].message) and result.n_iter == max_iter
            assert caught[0].category is se2cuda.ConvergenceWarning
            doubts += 1
    assert doubts


@pytest.mark.parametrize("logit", [-12.0, -20.0])
def test_the_gradient_by_a_faint_prediction(logit):
    target = torch.zeros(1, 16, 16)
    target[0, 5, 2:14] = target[0, 2:14, 10] = 1

    def gradient(target, **options):
        logits = torch.full_like(target, logit, requires_grad=True)
        loss = se2cuda.SinkhornLoss(marginal_penalty=10.0, orientations=8, **options)
        return torch.autograd.grad(loss(logits.sigmoid(), target), logits)[0]

    right = gradient(target.double(), tol=1e-9)
    assert (gradient(target) - right).norm() < 0.02 * right.norm()


@pytest.mark.parametrize(
    ("metric", "is_definite"), [((1, 3, 1), False), ((1, 1, 1), False), ((1, 1, 6), True)]
)
def test_a_negative_divergence_gives_its_cause(metric, is_definite):
    kernel, shape = se2cuda.GibbsKernel(2.0, metric), (8, 9, 9)
    lowest = torch.linalg.eigh(dense.log_kernel(kernel, shape).exp())[1][:, 0].view(shape)
    a, b = (normalised(lowest.abs() + 1e-3 + sign * lowest).float() for sign in (1, -1))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = se2cuda.sinkhorn_divergence(a, b, kernel)
    assert (found >= 0) == is_definite
    assert ["not positive definite" in str(each.message) for each in caught] == [True] * (
        not is_definite
    )
