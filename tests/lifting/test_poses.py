import math

import pytest
import torch
from basics import l1
from samples import measures
from scipy import ndimage

import se2cuda
from se2cuda.geometry.translation import grid_poses

PLACE = {"spacing": 0.1, "origin": (-0.3, 20.0)}


@pytest.mark.parametrize("shape", [(8, 9, 12), (2, 1, 5), (3, 2, 2)])
def test_against_a_sum_of_tents(shape):
    n, height, width = shape
    extent = torch.tensor([0.1 * (width - 1), 0.1 * (height - 1), 40.0], dtype=torch.float64)
    corner = torch.tensor([*PLACE["origin"], 0], dtype=torch.float64)
    poses, weights = (
        (torch.rand(2, 30, 3).double() * extent + corner - torch.tensor([0, 0, 20])),
        torch.rand(30).double(),
    )
    poses[0, 0], poses[0, 1] = corner, corner + extent
    dx, dy, turn = (poses[:, :, None, None, None] - corner - grid_poses(*shape, 0.1)).unbind(-1)
    steps = torch.stack(
        [dx / 0.1, dy / 0.1, se2cuda.geometry.group.wrapped(turn) * n / (2 * math.pi)]
    )
    right = ((1 - steps.abs()).clamp_min(0).prod(0) * weights.view(-1, 1, 1, 1)).sum(1)
    assert l1(se2cuda.lift_poses(poses, shape, weights, **PLACE), right) < 1e-10


def test_mass_is_one_by_default_and_the_plane_ignores_theta():
    found = se2cuda.lift_poses([[0.5, 1, 2.0], [2, 0, -1e-20]], (1, 2, 3))
    assert found.tolist() == [[[0, 0, 0.5], [0.25, 0.25, 0]]]
    assert not se2cuda.lift_poses(torch.empty(0, 3), (2, 2, 2)).any()


def test_the_outer_half_of_a_border_cell_is_on_the_grid():
    found = se2cuda.lift_poses([[-0.5, 0.25, 0], [2.4, 1.5, 0]], (1, 2, 3))
    assert found.tolist() == [[[0.375, 0, 0], [0.125, 0, 0.5]]]


@pytest.mark.parametrize("padding", [math.nan, math.inf, -1e30, 0.0, 101.0])
def test_a_row_of_no_weight_is_padding(padding):
    poses = torch.tensor([[102.0, 100.5, 0.3], [padding] * 3], requires_grad=True)
    place = {"origin": (100, 100), "walls": torch.eye(3) * torch.arange(3) > 0}
    found = se2cuda.lift_poses(poses, (4, 3, 3), [1, 0], **place)
    assert torch.equal(found, se2cuda.lift_poses(poses[:1], (4, 3, 3), **place))
    assert not torch.autograd.grad(found.square().sum(), poses)[0][1].any()


def test_each_pose_stays_in_its_room():
    walls, poses = torch.rand(12, 12) < 0.4, 12 * torch.rand(500, 1, 3).double() - 0.5
    rooms = torch.from_numpy(ndimage.label(~walls.numpy())[0])
    own = rooms[poses[:, 0, 1].round().long(), poses[:, 0, 0].round().long()]
    poses, own = poses[own > 0], own[own > 0]
    found = se2cuda.lift_poses(poses, (3, 12, 12), walls=walls).sum(1)
    assert not found[rooms != own[:, None, None]].any()
    torch.testing.assert_close(found.sum((1, 2)), torch.ones_like(poses[:, 0, 0]))
    assert torch.autograd.gradcheck(
        lambda x: se2cuda.lift_poses(x, (3, 12, 12), walls=walls),
        poses[:20].requires_grad_(),
        fast_mode=True,
    )


def test_a_turned_grid_far_from_the_origin():
    origin, near = (4e5, 5.5e6, -2.0), torch.rand(40, 3).double() * torch.tensor([0.4, 0.2, 7])
    far = se2cuda.geometry.product(torch.tensor(origin, dtype=torch.float64), near)
    found = se2cuda.lift_poses(far, (4, 3, 5), spacing=0.1, origin=origin)
    assert l1(found, se2cuda.lift_poses(near, (4, 3, 5), spacing=0.1)) < 1e-7
    again = se2cuda.sample_poses(found.float(), 100_000, spacing=0.1, origin=origin)
    assert l1(se2cuda.lift_poses(again, (4, 3, 5), spacing=0.1, origin=origin), found) < 0.03
    with pytest.warns(UserWarning, match="keep them in float64"):
        se2cuda.lift_poses(torch.tensor([origin]), (4, 3, 5), spacing=0.1, origin=origin)


def test_samples_lift_to_their_measure():
    given, generator = 3 * measures(2, 4, 3, 5).float(), torch.Generator().manual_seed(1)
    poses = se2cuda.sample_poses(given, 100_000, generator=generator, **PLACE)
    assert poses.shape == (2, 100_000, 3) and poses.dtype == torch.float32
    again = se2cuda.lift_poses(poses, (4, 3, 5), **PLACE)
    assert l1(again, given / 3) < 0.05 and again[given == 0].sum() < 1e-4
    assert torch.equal(
        poses, se2cuda.sample_poses(given, 100_000, generator=generator.manual_seed(1), **PLACE)
    )


@pytest.mark.parametrize(
    ("message", "poses", "options"),
    [
        (
            r"poses\[1\] = \(4.6, 1, 0\) is outside the grid, on which x runs from -0.5 to 4.5",
            [[0, 0, 0], [4.6, 1, 0]],
            {},
        ),
        (r"poses\[0, 0\] = \(0, -0.51, 0\) is outside", [[[0, -0.51, 0]]], {}),
        ("is outside", [[400_001, 5_500_002, 0]], {"spacing": 0.5, "origin": (4e5, 5.5e6)}),
        (
            r"poses\[1\] = \(1.2, 0.6, 0\) is inside a wall",
            [[2, 0, 0], [1.2, 0.6, 0]],
            {"walls": torch.eye(3, 5)},
        ),
        ("do not fit", [[0, 0, 0]], {"walls": torch.eye(5, 3)}),
        (r"poses\[0\] = \(0, 0, nan\)", [[0, 0, math.nan]], {}),
        (r"poses must be \[..., m, 3\]", [0, 0, 0], {}),
        ("weights holds a negative", [[0, 0, 0]], {"weights": [-1]}),
        ("one for each pose", [[0, 0, 0]], {"weights": [1, 1]}),
        ("origin must be two", [[0, 0, 0]], {"origin": 0}),
    ],
)
def test_bad_input(message, poses, options):
    with pytest.raises(ValueError, match=message):
        se2cuda.lift_poses(poses, (4, 3, 5), **options)
