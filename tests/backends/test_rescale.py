"""The pointwise step of the C header against its formula, cell by cell, on each native backend."""

import math
from typing import NamedTuple

import pytest
import torch
from samples import DTYPES

from se2cuda import backends

CELLS_PER_ERROR = 128


class Rescaling(NamedTuple):
    """The operands of the native operation of this name."""

    output: torch.Tensor
    log_convolved: torch.Tensor
    target: torch.Tensor
    omega: torch.Tensor | float
    error: torch.Tensor
    factor: torch.Tensor | None
    mean_weights: torch.Tensor | None


@pytest.fixture
def target(target):
    if target.name in ("reference", "triton"):
        pytest.skip("the C header has no such backend")
    return target


def rescale(name, scaling, convolved, target, omega, factor=None, mean_weights=None):
    """Step operands [problems, members, cells] in place, and return the error in parts."""
    scaling, convolved, target = (x[:, :, None, None] for x in (scaling, convolved, target))
    omega = omega.view(-1, 1, 1, 1, 1) if torch.is_tensor(omega) else omega
    by_plan = (x if x is None else x[..., None, None, None] for x in (factor, mean_weights))
    error = scaling.new_empty(*scaling.shape[:4], -(-scaling.shape[4] // CELLS_PER_ERROR))
    step = Rescaling(scaling, convolved, target, omega, error, *by_plan)
    backends.load(name, scaling.device).perform(step)
    return error.flatten(2)


def stepped(scaling, smoothed, mass, omega):
    if mass == 0:
        return -math.inf
    balanced = math.log(mass) - smoothed
    extra = (omega - 1) * (balanced - scaling) if omega > 1 else 0
    return balanced + max(min(extra, 1), -1)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("cells", [3, 37, 8200])
@pytest.mark.parametrize("in_logs", [False, True])
def test_rescale(target, dtype, cells, in_logs):
    scaling, smoothed = torch.randn(2, 2, 2, cells, dtype=dtype)
    masses = (torch.rand(2, 2 * cells, dtype=dtype) - 0.3).clamp_min(0)[:, :cells]
    masses[0, 0], masses[0, 1], scaling[:, 0, 1] = torch.finfo(dtype).tiny / 8, 1, -math.inf
    factor, omega = torch.full((2, 2), 0.5, dtype=dtype), torch.tensor([1, 1.75], dtype=dtype)
    wanted = masses.expand(2, 2, -1).double() / 2
    columns = scaling, smoothed, wanted, omega[:, None, None].expand_as(scaling)
    exact = [stepped(*cell) for cell in zip(*(c.flatten().tolist() for c in columns), strict=True)]
    lacking = wanted - (scaling + smoothed).double().exp()
    error = lacking.abs().sum(-1)

    scaling = target(scaling)
    aim = (
        (target(wanted.log().to(dtype)), None)
        if in_logs
        else (target(masses).expand(2, 2, -1), target(factor))
    )
    found = rescale(target.name, scaling, target(smoothed), aim[0], target(omega), aim[1]).sum(2)
    torch.testing.assert_close(scaling.cpu().flatten(), torch.tensor(exact, dtype=dtype))
    torch.testing.assert_close(found.cpu(), error.to(dtype))


def test_unreached_cells_are_flagged_only_where_mass_is_wanted(target):
    scaling, smoothed = target(torch.tensor([[[2.0, 0]] * 2])), torch.tensor([[[-math.inf, 0]] * 2])
    masses = torch.tensor([[[1.0, 1], [0, 1]]])
    operands = map(target, (smoothed, masses, torch.ones(1), torch.ones(1, 2)))
    error = rescale(target.name, scaling, *operands).sum(2)
    assert error.tolist() == [[math.inf, pytest.approx(0, abs=2e-7)]]
    assert scaling.tolist() == [[[2, 0], [-math.inf, 0]]]


@pytest.mark.parametrize("members", [1, 11])
def test_a_shared_target_is_the_mean_wherever_that_is_finite(target, members):
    scaling, smoothed = torch.randn(2, 2, members, 140, dtype=torch.float64)
    weights, centre = torch.rand(2, members).double(), torch.full((2, 1, 140), 7.0).double()
    smoothed[1, 0, 133] = -math.inf
    mean = (weights[:, None] @ smoothed).nan_to_num(neginf=7)
    exact = torch.where(smoothed.isfinite(), mean - smoothed, scaling)
    scaling, smoothed, centre, weights = map(target, (scaling, smoothed, centre, weights))
    error = rescale(target.name, scaling, smoothed, centre, 1.0, mean_weights=weights)
    torch.testing.assert_close((centre.cpu(), scaling.cpu()), (mean, exact))
    assert error.isinf().nonzero().tolist() == [[1, 0, 1]]


@pytest.mark.parametrize("operand", range(3), ids=["scaling", "smoothed", "target"])
@pytest.mark.parametrize("in_logs", [False, True])
def test_nan_shows_in_the_error(target, operand, in_logs):
    operands = torch.ones(3, 1, 2, 5)
    operands[operand, 0, 1, 3] = math.nan
    factor = None if in_logs else target(torch.ones(1, 2))
    error = rescale(target.name, *target(operands), 1.0, factor).sum(2)
    assert error.isfinite().tolist() == [[True, False]]
