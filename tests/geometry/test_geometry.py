import math

import dense
import numpy as np
import pytest
import torch
from samples import quarter_turn
from scipy.optimize import minimize

from se2cuda import geometry
from se2cuda.geometry.exact import interpolated_distance

E = torch.zeros(3, dtype=torch.float64)


def poses(count, reach=5.0):
    return (2 * torch.rand(count, 3, dtype=torch.float64) - 1) * torch.tensor(
        [reach, reach, math.pi]
    )


def matrices(g):
    return dense.matrices(*g.unbind(-1))


def close(a, b, tol=1e-12):
    return torch.allclose(a, b, tol, tol)


def test_the_group_is_that_of_homogeneous_matrices():
    g, h, points = poses(50)[:, None], poses(7), poses(7)
    assert close(matrices(geometry.product(g, h)), matrices(g) @ matrices(h))
    assert close(matrices(geometry.inverse(g)), matrices(g).inverse())
    points[:, 2] = 1
    assert close(geometry.act(g, points[:, :2]), (matrices(g) @ points[..., None])[..., :2, 0])
    assert geometry.product(g, h)[..., 2].abs().max() <= math.pi


def test_exp_and_log_are_those_of_matrices():
    velocity = poses(50)
    velocity[:3, 2] = torch.tensor([0, 1e-9, -math.pi], dtype=torch.float64)
    u, v, turn = velocity.unbind(1)
    algebra = torch.stack([0 * u, -turn, u, turn, 0 * u, v, 0 * u, 0 * u, 0 * u], 1).view(-1, 3, 3)
    assert close(matrices(geometry.exp(velocity)), algebra.matrix_exp())
    assert close(geometry.log(geometry.exp(velocity)), velocity)
    assert torch.autograd.gradcheck(geometry.exp, velocity[:2].requires_grad_())


def test_half_angle_coordinates_of_a_quarter_circle():
    found = geometry.half_angle_coordinates([1.0, 1.0, math.pi / 2 + 2 * math.pi])
    assert found.tolist() == pytest.approx([math.sqrt(2), 0, math.pi / 2])


def test_left_translation_turns_and_moves_a_field():
    f = torch.rand(2, 8, 5, 5)
    f[0, 0, 0, 0] = -math.inf
    assert torch.equal(geometry.left_translate(f, (8, 0, math.pi / 2), spacing=2), quarter_turn(f))
    half = geometry.left_translate(f[1], (0.5, 0, 0))
    assert close(half[..., 1:], (f[1, ..., 1:] + f[1, ..., :-1]) / 2, 1e-6)


def test_right_translation_moves_each_pose_in_its_own_frame():
    f = torch.zeros(4, 7, 7)
    f[0, 3, 3], f[1, 3, 3] = 1, 2
    moved = geometry.right_translate(f, (2, 0, math.pi / 2))
    assert (moved[1, 3, 5], moved[2, 5, 3], moved.sum()) == (1, 2, 3)


@pytest.mark.parametrize("kind", dense.SQUARED)
def test_distances_follow_their_formulas(kind):
    g, metric = poses(200), (1.2, 6, 2)
    assert close(geometry.distance(E, g, metric, kind=kind) ** 2, dense.SQUARED[kind](*g.T, metric))


def test_combined_takes_kappa_and_either_order_of_weights():
    sideways = geometry.distance(E, [0, 3, 0.0], (1, 99, 1), kind="combined", kappa=12)
    forwards = geometry.distance(E, [3, 0, 0.0], (99, 1, 1), kind="combined", kappa=12)
    assert sideways == forwards == 6


def length_of_a_polygon(target, metric, segments=48):
    """The shortest chain of short steps, from several starts. It knows nothing of headings."""
    t = torch.linspace(0, 1, segments + 1, dtype=torch.float64)[:, None]

    def energy(flat, end):
        inner = torch.from_numpy(flat).view(-1, 3).requires_grad_()
        path = torch.cat([E[None], inner, end[None]])
        (dx, dy, turn), heading = path.diff(dim=0).T, (path[1:, 2] + path[:-1, 2]) / 2
        steps = (
            dx * heading.cos() + dy * heading.sin(),
            dy * heading.cos() - dx * heading.sin(),
            turn,
        )
        total = segments * sum(
            (w * step).square().sum() for w, step in zip(metric, steps, strict=True)
        )
        return total.item(), torch.autograd.grad(total, inner)[0].numpy().ravel()

    found = []
    for swing, winding in ((1, 0), (-1, 0), (0.1, -math.copysign(2 * math.pi, target[2]))):
        end = target + torch.tensor([0, 0, winding])
        start = t * end + swing * (math.pi * t).sin() * torch.tensor([0.3, 0.1, 1])
        found.append(
            minimize(energy, start[1:-1].numpy().ravel(), end, "L-BFGS-B", True, tol=1e-7).fun
        )
    return math.sqrt(min(found))


@pytest.mark.parametrize(
    ("target", "metric"),
    [
        ((0, 3, 0), (1, 4, 1.5)),
        ((4, -2, 1), (1, 3, 2)),
        ((-2, 3, -3), (1, 2, 1)),
        ((3, 1, 0.4), (3, 1, 1)),
    ],
)
def test_geodesics_against_a_polygon(target, metric):
    target = torch.tensor(target, dtype=torch.float64)
    assert geometry.geodesic(E, target, metric).length == pytest.approx(
        length_of_a_polygon(target, metric), 1e-3
    )


@pytest.mark.parametrize("metric", [(1, 5, 2.5), (1, math.inf, 2.5), (2, 1, 3)])
def test_a_geodesic_joins_its_ends_at_constant_speed(metric):
    g, h = poses(12), poses(12)
    path = geometry.geodesic(g, h, metric, points=1001)
    assert close(matrices(path.poses[:, 0]), matrices(g))
    assert close(matrices(path.poses[:, -1]), matrices(h), 1e-5)
    steps = geometry.product(geometry.inverse(path.poses[:, :-1]), path.poses[:, 1:])
    velocity = 1000 * geometry.log(steps)
    if metric[1] == math.inf:
        assert velocity[..., 1].abs().max() < 1e-3
    speed = (velocity * torch.tensor(metric).nan_to_num(posinf=0)).norm(dim=-1)
    assert close(speed, path.length[:, None], 1e-3)


def test_closed_forms_of_the_true_distance():
    g = poses(20, 50)
    isotropic = (g * torch.tensor([2, 2, 3])).norm(dim=1)
    assert close(geometry.distance(E, g, (2, 2, 3), kind="exact"), isotropic, 1e-8)
    ends = [[0, 0, 0], [7, 0, 0], [0, 0, 2], [0, 1e-4, 0]]
    found = geometry.distance(E, ends, (1, math.inf, 3), kind="exact")
    assert found.tolist() == pytest.approx([0, 7, 6, math.sqrt(4 * math.pi * 3e-4)], 1e-4)
    assert geometry.geodesic(g[:0], E).poses.shape == (0, 65, 3)


@pytest.mark.parametrize(
    ("metric", "angle"), [((1, 5, 16), 0), ((1, 7, 2.5), np.pi / 2), ((3, 1, 2), np.pi / 8)]
)
def test_the_table_of_the_true_distance_has_its_stated_accuracy(metric, angle):
    radius, bearing = (4 * torch.rand(300).double()).exp(), 7 * torch.rand(300).double()
    bearing[:40] = torch.arange(40) * math.pi / 2
    turned = bearing + angle / 2
    g = torch.stack([radius * turned.cos(), radius * turned.sin(), 0 * radius + angle], 1)
    found = interpolated_distance(radius * bearing.cos(), radius * bearing.sin(), angle, metric)
    assert (found / geometry.distance(E, g, metric, kind="exact") - 1).abs().max() < 2e-3


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("g must have the shape", lambda: geometry.inverse([1, 2])),
        ("do not broadcast", lambda: geometry.product(poses(2), poses(3))),
        ("kind must be", lambda: geometry.distance(E, E, kind="taxicab")),
        ("kappa belongs", lambda: geometry.distance(E, E, kappa=1)),
        ("positive and finite", lambda: geometry.distance(E, E, (1, math.inf, 1))),
        ("NaN", lambda: geometry.geodesic(E, [math.nan, 0, 0])),
        ("one pose", lambda: geometry.left_translate(torch.ones(1, 1, 1), poses(2))),
    ],
)
def test_bad_input(message, call):
    with pytest.raises(ValueError, match=message):
        call()
