"""A debiased barycenter that says it has converged is within 1% of the answer."""

import pytest
import torch
from basics import digits, l1, normalised

import se2cuda


@pytest.mark.parametrize("eps", [1.0, 2.0, 4.0])
@pytest.mark.parametrize("label", [3, 7])
def test_two_shifted_copies_meet_half_way(eps, label):
    digit = torch.nn.functional.pad(normalised(digits(label, 1)[:, None])[0], (4, 4))
    given = torch.stack([digit.roll(-3, -1), digit.roll(3, -1)])
    found = se2cuda.barycenter(given, se2cuda.GibbsKernel(eps), debias=True)
    assert found.converged and l1(found.measure, digit) < 0.01


def test_one_that_is_cut_short_says_so_however_small_its_plans_error_is():
    given = normalised(digits(3, 1)[:, None]).repeat(2, 1, 1, 1)
    with pytest.warns(se2cuda.ConvergenceWarning, match="deconvolution"):
        found = se2cuda.barycenter(given, se2cuda.GibbsKernel(8.0), debias=True, max_iter=40)
    assert not found.converged and found.residual > l1(found.measure, given[0]) / 100


def test_it_does_not_swing_on_enlarged_pixels():
    given = normalised(torch.nn.functional.interpolate(digits(5, 2)[:, None], 96))
    assert se2cuda.barycenter(given, se2cuda.GibbsKernel(2.0), debias=True, max_iter=1000).converged


@pytest.mark.filterwarnings("ignore::se2cuda.ConvergenceWarning")
@pytest.mark.parametrize("eps", [2.0, 8.0])
def test_a_texture_that_the_kernel_erases_is_found_or_reported(eps):
    x = torch.arange(24.0) - 11.5
    checks = 1 + 0.1 * (torch.pi * (x[:, None] + x)).cos()
    given = normalised((checks * (-(x[:, None] ** 2 + x**2) / 30).exp()).repeat(2, 1, 1, 1))
    found = se2cuda.barycenter(given, se2cuda.GibbsKernel(eps), debias=True, max_iter=400)
    assert found.converged == (l1(found.measure, given[0]) < 0.01) == (eps == 2)
