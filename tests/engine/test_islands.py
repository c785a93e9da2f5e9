"""Lumps of mass that lie far apart, with masses that do not quite match."""

import pytest
import torch
from basics import normalised

import se2cuda

KERNEL = se2cuda.GibbsKernel(2.0)


def marks(side, *masses):
    """Squares of 3 x 3 cells, spaced evenly along the diagonal."""
    measure = torch.zeros(1, side, side, dtype=torch.float64)
    for place, mass in zip(torch.linspace(2, side - 6, len(masses)).long(), masses, strict=True):
        measure[0, place : place + 3, place : place + 3] = mass
    return normalised(measure)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("side", [60, 200])
def test_the_surplus_of_one_mark_crosses_to_the_other(side, dtype):
    a, b = marks(side, 1, 1), marks(side, 1, 0.99)
    found = se2cuda.sinkhorn(a.to(dtype), b.to(dtype), KERNEL, tol=1e-5)
    staying = se2cuda.sinkhorn(a, a, KERNEL, tol=1e-8).value.item()
    surplus, gap = 1 / 1.99 - 0.5, side - 8  # it goes from corner to corner
    assert found.converged and found.n_iter < 150
    assert found.value.item() - staying == pytest.approx(surplus * 2 * (gap - 2) ** 2, rel=0.01)


def test_many_marks_in_a_batch_with_an_easy_problem():
    a, b = marks(120, 1, 2, 3, 2, 1), marks(120, 1.02, 2, 2.9, 2.1, 1)
    easy = normalised(torch.rand(2, 1, 120, 120).double() + 1)
    found = se2cuda.sinkhorn(torch.stack([a, easy[0]]), torch.stack([b, easy[1]]), KERNEL)
    right = se2cuda.sinkhorn(a, b, KERNEL, tol=1e-7).value.item()
    assert found.converged.all() and found.n_iter < 300
    assert found.value[0].item() == pytest.approx(right, rel=0.01)
