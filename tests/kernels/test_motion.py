"""The prediction step of a filter, against particles."""

import math

import dense
import pytest
import torch
from basics import l1
from samples import DTYPES, measures

import se2cuda


def by_particles(belief, moves, weights, spacing):
    moved = dense.matrices(*dense.poses(belief.shape, spacing))[:, None] @ dense.matrices(*moves.T)
    x, y = (moved[..., k, 2].clamp(0, (belief.shape[2 - k] - 1) * spacing) for k in (0, 1))
    poses = torch.stack([x, y, moved[..., 1, 0].atan2(moved[..., 0, 0])], -1).view(-1, 3)
    masses = (belief.double().view(-1, 1) * weights / weights.sum()).flatten()
    return se2cuda.lift_poses(poses, belief.shape, masses, spacing=spacing)


@pytest.mark.parametrize("shape", [(8, 9, 13), (5, 2, 20), (1, 7, 1), (2, 6, 6)])
@pytest.mark.parametrize("length", [0.3, 2.5, 1e9])
@pytest.mark.parametrize("dtype", DTYPES)
def test_it_moves_each_cell_as_particles_would(target, shape, length, dtype):
    belief, weights = measures(*shape, dtype=dtype), torch.rand(7).double()
    moves = torch.tensor([length, 0, 7.0]) + torch.randn(7, 3).double() * torch.tensor(
        [0.2, 0.2, 1.0]
    )
    found = se2cuda.motion_update(target(belief), moves, weights, spacing=0.5, backend=target.name)
    assert (
        l1(found, by_particles(belief, moves, weights, 0.5)) < 30 * torch.finfo(dtype).eps + 1e-13
    )
    assert found.dtype == dtype and (found >= 0).all()


def test_a_parked_robot_stays_as_it_is():
    belief = measures(2, 16, 5, 6)
    assert torch.equal(se2cuda.motion_update(belief, [[0, 0, 0]]), belief)


def test_a_long_drive_into_the_border_keeps_its_mass():
    belief, moves = measures(12, 15, 15), torch.tensor([1.3, 0, 0.1]) + 0.2 * torch.randn(50, 3)
    for _ in range(30):
        belief = se2cuda.motion_update(belief, moves)
    assert belief.sum().item() == pytest.approx(1, abs=1e-13)


@pytest.mark.parametrize(
    ("moves", "weights", "complaint"),
    [
        ([1, 0, 0], None, r"moves must be \[m, 3\]"),
        (torch.zeros(0, 3), None, r"moves must be \[m, 3\]"),
        ([[math.nan, 0, 0]], None, "moves holds NaN"),
        ([[1, 0, 0]], [1, 2], "one for each move"),
        ([[1, 0, 0]], [-1], "negative"),
        ([[1, 0, 0]], [0], "not all be zero"),
        (torch.zeros(1, 3, requires_grad=True), None, "not differentiable by its moves"),
    ],
)
def test_bad_arguments(moves, weights, complaint):
    with pytest.raises((ValueError, TypeError), match=complaint):
        se2cuda.motion_update(torch.ones(2, 3, 3), moves, weights)
