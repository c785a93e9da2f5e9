"""Every backend's hop against the dense sum over paths."""

import math
import pickle

import dense_paths
import pytest
import torch
from samples import DTYPES, assert_logs_agree, mirror, quarter_turn

import se2cuda
from se2cuda import PathKernel

CASES = [
    (
        (8, 7, 10),
        {"eps": 9.0, "metric": (1, 2, 1.5), "steps": 3, "reach": 3.0, "forward_only": True},
    ),
    ((5, 14, 5), {"eps": 1.5, "metric": (1, 1.5, 0.8), "steps": 2, "reach": 1.3, "spacing": 0.5}),
    ((1, 9, 19), {"eps": 6.0, "metric": (1, 1, 1), "steps": 2, "reach": 4.5}),
    ((6, 4, 9), {"eps": 1.0, "metric": (1, 8, 40), "steps": 2, "forward_only": True}),
    ((2, 1, 35), {"eps": 50.0, "metric": (2, 1, 1), "steps": 1, "reach": 99.0}),
    ((3, 1, 1), {"eps": 2.0, "metric": (1, 1, 1), "steps": 1}),
    ((4, 6, 9), {"eps": 3.0, "metric": (2, 1, 9), "steps": 2, "reach": 4.3, "drift": 5.0}),
]


def on_a_map(shape, options):
    running = 5 * torch.randn(shape[shape[2] % 2 :], dtype=torch.float64)
    running.masked_fill_(torch.rand_like(running) < 0.05, math.inf)
    return options | {"walls": torch.rand(shape[1:]) < 0.08, "running_cost": running}


def fields(shape):
    """Flat, rough, sparse, steep, a single cell, and empty."""
    sparse = (40 * torch.randn(shape)).masked_fill(torch.rand(shape) < 0.8, -math.inf)
    single, empty = torch.full((2, *shape), -math.inf)
    single[-1, 0, -1] = 3
    steep = 300 * torch.arange(shape[2]) - 200 * torch.arange(shape[0])[:, None, None]
    return torch.stack(
        [torch.rand(shape), 400 * torch.randn(shape), sparse, steep.expand(shape), single, empty]
    )


@pytest.mark.parametrize(("shape", "options"), CASES)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("has_map", [False, True])
def test_log_apply(target, shape, options, dtype, has_map):
    options, given = on_a_map(shape, options) if has_map else options, fields(shape).to(dtype)
    kernel = PathKernel(**options, backend=target.name)
    for adjoint in (False, True):
        found, exact = (
            kernel.log_apply(target(given), adjoint),
            dense_paths.log_apply(given, options, adjoint),
        )
        for item in zip(found, exact, given, strict=True):
            assert_logs_agree(*item)


@pytest.mark.parametrize("level", [-3e38, -1e20, 1e20, 3e38])
def test_the_ends_of_the_range(target, level):
    kernel = PathKernel(4.0, (1, 1, 9), steps=2, backend=target.name)
    assert (kernel.log_apply(target(torch.full((3, 4, 5), level))) == level).all()


@pytest.mark.parametrize("fault", [math.nan, math.inf])
def test_a_fault_spreads_only_as_far_as_paths_do(target, fault):
    walls, f = (torch.arange(20) == 9).expand(5, 20), torch.zeros(2, 5, 20)
    kernel = PathKernel(9.0, steps=3, walls=walls, backend=target.name)
    clean, f[1, 2, 7] = kernel.log_apply(target(f)), fault
    found = kernel.log_apply(target(f))
    assert found[..., :9].isnan().all() and torch.equal(found[..., 9:], clean[..., 9:])


@pytest.mark.parametrize("slope", [0, 0.2, 0.5, 1, -1, 3])
def test_no_hop_crosses_a_thin_wall_at_any_slant(slope):
    y, x = torch.meshgrid(torch.arange(-12, 13), torch.arange(-12, 13), indexing="ij")
    side = ((y - slope * x) / max(abs(slope), 1) + 0.5).floor()
    kernel = PathKernel(400.0, steps=9, reach=7.0, walls=side == 0)
    found = kernel.log_apply((side < 0).float().log().expand(4, -1, -1))
    assert torch.equal(found > -math.inf, (side < 0).expand(4, -1, -1))


def test_a_straight_path_costs_what_a_gibbs_move_does():
    """In the open, many hops add up to one Gaussian."""
    start = torch.zeros(1, 41, 41).double()
    start[0, 20, 20] = 1
    paths, gibbs = (
        PathKernel(24.0, (1, 1.3, 1), steps=6, reach=9.0),
        se2cuda.GibbsKernel(24.0, (1, 1.3, 1)),
    )
    ratio = (paths.log_apply(start.log()) - gibbs.log_apply(start.log()))[0, 12:29, 12:29]
    assert ratio.abs().max() < 1e-6


def test_a_drift_moves_the_gibbs_kernel_forwards():
    start = torch.zeros(1, 61, 101).double()
    start[0, 30, 30] = 1
    found = PathKernel(24.0, steps=6, drift=15.0, reach=11.0).log_apply(start.log())
    right = se2cuda.GibbsKernel(24.0).log_apply(start.roll(15, 2).log())
    assert (found - right)[0, 22:39, 37:54].abs().max() < 1e-6


@pytest.mark.parametrize("options", [{}, {"forward_only": True}, {"drift": 4.0}])
def test_no_cell_sends_out_more_than_one_in_the_open(options):
    walls, kernel = torch.rand(14, 15) < 0.15, {"eps": 8.0, "metric": (1, 1.5, 1), "steps": 4}
    sent, in_the_open = (
        PathKernel(**kernel, **options, walls=own).log_apply(torch.zeros(8, *own.shape), True)
        for own in (walls, torch.zeros(61, 61))
    )
    excess = sent[:, ~walls] - in_the_open[:, 30, 30].max()
    assert excess.max() < 0.02 and (options or excess.abs().max() < 1e-4)


@pytest.mark.parametrize("slope", [0, 0.2, 0.5, 1, -1, 3])
@pytest.mark.parametrize("price", [300.0, math.inf])
def test_a_thin_strip_is_paid_for_at_any_slant(slope, price):
    y, x = torch.meshgrid(torch.arange(-9, 10), torch.arange(-9, 10), indexing="ij")
    side = ((y - slope * x) / max(abs(slope), 1) + 0.5).floor()
    start, cost = (side < 0).float().log().expand(2, -1, -1), torch.where(side == 0, price, 0)
    free, dear = (
        PathKernel(8.0, steps=1, running_cost=own).log_apply(start) for own in (None, cost)
    )
    paid = 8 * (free - dear)[:, side > 0]
    assert paid[~paid.isnan()].min() >= price / 25  # a hop is 1 / 24 in the least that it can clip


def test_a_hop_pays_for_the_time_that_it_spends_in_a_strip():
    start, cost = torch.full((3, 9, 9), -math.inf).double(), torch.zeros(3, 9, 9)
    start[0, 4, 2], cost[0, :, 3], cost[1, :, 5], cost[2] = 0, 8, 20, 99
    free, dear = (
        PathKernel(8.0, steps=1, running_cost=own).log_apply(start) for own in (None, cost)
    )
    right = torch.tensor([8 / 4, (8 + 20) / 4]).double()[:, None].expand(2, 7)
    torch.testing.assert_close(8 * (free - dear)[:2, 1:8, 6], right)


@pytest.mark.parametrize("move", [quarter_turn, mirror])
def test_equivariance(move):
    walls, f = torch.rand(1, 9, 9) < 0.1, 9 * torch.randn(8, 9, 9).double()
    first, second = (
        PathKernel(**CASES[0][1], walls=each[0]) for each in (walls, move(walls.expand(8, 9, 9)))
    )
    torch.testing.assert_close(second.log_apply(move(f)), move(first.log_apply(f)))


@pytest.mark.parametrize("how", ["apply", "log_apply", "adjoint"])
@pytest.mark.parametrize("cost_shape", [(4, 5), (3, 4, 5)])
def test_gradients_by_the_field_and_the_running_cost(how, cost_shape):
    options = CASES[0][1] | {"drift": 1.0, "walls": torch.eye(4, 5).roll(2, 1) > 0}
    inputs = [torch.randn(shape).double().requires_grad_() for shape in ((2, 3, 4, 5), cost_shape)]

    def convolved(f, cost):
        kernel = PathKernel(**options, running_cost=cost)
        found = kernel.apply(f) if how == "apply" else kernel.log_apply(f, how == "adjoint")
        return found.masked_fill(options["walls"], 0)

    assert torch.autograd.gradcheck(convolved, inputs, fast_mode=True)


def test_apply_and_the_cost_matrix_and_a_copy():
    shape, options = CASES[1][0], on_a_map(*CASES[1])
    kernel, exact = (
        pickle.loads(pickle.dumps(PathKernel(**options))),
        dense_paths.matrix(shape, options),
    )
    f = torch.randn(shape).double()
    torch.testing.assert_close(kernel.apply(f).flatten(), exact @ f.flatten())
    torch.testing.assert_close(kernel.cost_matrix(shape), -options["eps"] * exact.log())
    assert kernel.log_apply(f.expand(0, *shape)).shape == (0, *shape)


def test_a_learned_running_cost_is_read_at_each_call_and_a_plain_one_is_copied():
    learned, plain, f = (
        torch.nn.Parameter(torch.zeros(3, 4)),
        torch.zeros(3, 4),
        torch.zeros(2, 3, 4),
    )
    kernels = [PathKernel(4.0, steps=2, running_cost=cost) for cost in (learned, plain)]
    learned.data += 8
    plain += 8
    torch.testing.assert_close(kernels[0].log_apply(f), kernels[1].log_apply(f) - 2)


def test_a_hop_that_pins_mass_to_the_grid_warns_with_the_eps_to_try():
    with pytest.warns(UserWarning, match="pins mass to the grid; try eps=20,"):
        PathKernel(1.0, (1, 2, 3), steps=40, spacing=0.5)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"steps": 0}, "steps must be at least 1"),
        ({"drift": -1}, "drift must be finite and not negative"),
        ({"drift": 8, "reach": 4}, "must be over drift / steps = 4"),
        ({"reach": 0.9}, "under one cell"),
        ({"walls": torch.rand(4, 5)}, "true or false"),
        ({"walls": torch.ones(1, 4, 5)}, r"shape \[H, W\]"),
        ({"walls": torch.zeros(5, 4)}, "do not fit the grid"),
        ({"running_cost": torch.zeros(3, 4, 5)}, "does not fit the grid"),
        ({"running_cost": torch.zeros(5)}, r"must be \[H, W\]"),
        ({"running_cost": torch.full((4, 5), math.nan)}, "no NaN or -inf"),
        ({"running_cost": torch.zeros(4, 5), "walls": torch.zeros(4, 4)}, "differ in size"),
    ],
)
def test_bad_arguments(options, complaint):
    with pytest.raises(ValueError, match=complaint):
        PathKernel(9.0, **{"steps": 2} | options).log_apply(torch.zeros(2, 4, 5))
