"""Transports between sets of poses, against dense solves and closed forms."""

import copy
import math
import pickle
import subprocess
import sys

import pytest
import torch
from basics import l1
from samples import DTYPES, pose_costs, tracing

import se2cuda
from se2cuda import GibbsKernel, PoseSet, sinkhorn, sinkhorn_divergence, transport_cost

METRIC, EPS = (1.0, 2.5, 0.8), 1.5
KERNEL, UTM = GibbsKernel(EPS, METRIC), torch.tensor([4e5, 5.5e6, 0], dtype=torch.float64)


def random_set(count, *batch):
    poses = torch.rand(*batch, count, 3).double() * torch.tensor([6, 4, 30])
    weights = torch.rand(*batch, count).double() + 0.1
    return poses, weights / weights.sum(-1, keepdim=True)


def dense_plan(x, a, y, b, penalties=(math.inf, math.inf), eps=EPS, metric=METRIC):
    """Return the plan by plain iterations, and the primal value, which autograd can follow."""
    costs, powers = pose_costs(x, y, metric), [1 / (1 + eps / rho) for rho in penalties]
    gains, g = a.log()[:, None] + b.log() - costs / eps, torch.zeros_like(b)
    for _ in range(1500):
        f = powers[0] * (a.log() - (gains + g).logsumexp(1))
        if x is y:  # where alternating steps crawl
            f = g = (f + g) / 2
        else:
            g = powers[1] * (b.log() - (gains + f[:, None]).logsumexp(0))
    plan = (gains + f[:, None] + g).exp()

    def divergence(p, q):
        return (p * (p / q).log() + (q - p) * (min(penalties) < math.inf)).sum()

    value = (plan * costs).sum() + eps * divergence(plan, a[:, None] * b)
    for rho, marginal, measure in zip(penalties, (plan.sum(1), plan.sum(0)), (a, b), strict=True):
        value = value + (rho * divergence(marginal, measure) if rho < math.inf else 0)
    return plan, value


@pytest.mark.parametrize("penalties", [(math.inf, math.inf), (4.0, 4.0), (math.inf, 30.0)])
def test_a_result_is_the_dense_one(target, penalties):
    (x, a), (y, b) = random_set(9), random_set(35)
    a, b = 3 * a, b * (3 if min(penalties) == math.inf else 2)
    plan, value = dense_plan(x, a, y, b, penalties)
    sets, kernel = (
        (PoseSet(*map(target, own)) for own in ((x, a), (y, b))),
        target.kernel(EPS, METRIC),
    )
    found = sinkhorn(*sets, kernel, marginal_penalty=penalties, tol=1e-8)
    moves, costs = y - x[:, None], pose_costs(x, y, METRIC)
    moves[..., 2] = (moves[..., 2] + math.pi) % (2 * math.pi) - math.pi
    means = (plan[..., None] * moves).sum(1) / plan.sum(1, keepdim=True)
    potentials = found.potential_a[:, None] + found.potential_b
    pairs = [
        (found.value, value),
        (found.value_linear, (plan * costs).sum()),
        (found.marginal_a, plan.sum(1)),
        (found.marginal_b, plan.sum(0)),
        (a[:, None] * b * ((potentials.cpu() - costs) / EPS).exp(), plan),
        (found.displacement, means[:, :2]),
        (found.turn, means[:, 2]),
        (found.plan_operator @ target(y.T[:2] - 3), (y.T[:2] - 3) @ plan.T),
        (found.plan_operator.T @ target(x[:, 0]), x[:, 0] @ plan),
    ]
    assert found.converged
    for ours, right in pairs:
        torch.testing.assert_close(ours.cpu(), right, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("penalty", [None, 5.0])
@pytest.mark.parametrize("is_divergence", [False, True])
def test_gradients_by_poses_weights_eps_and_the_metric(penalty, is_divergence):
    given = [*random_set(6), *random_set(8), torch.tensor([EPS, *METRIC]).double()]
    x, a, y, b, numbers = leaves = [each.requires_grad_() for each in given]
    a, b = (w / w.sum() if penalty is None else w * k for w, k in ((a, 1), (b, 1.5)))

    def dense(*pair):
        return dense_plan(*pair, [penalty or math.inf] * 2, numbers[0], numbers[1:])[1]

    right, solve = dense(x, a, y, b), sinkhorn_divergence if is_divergence else sinkhorn
    if is_divergence:
        right = right - (dense(x, a, x, a) + dense(y, b, y, b)) / 2
        right = right + numbers[0] * (a.sum() - b.sum()) ** 2 / 2
    kernel = GibbsKernel(numbers[0], numbers[1:], spacing=0.3)  # which means nothing to a set
    found = solve(PoseSet(x, a), PoseSet(y, b), kernel, marginal_penalty=penalty, tol=1e-11)
    found = found if is_divergence else found.value
    ours, theirs = (torch.autograd.grad(v, leaves, retain_graph=True) for v in (found, right))
    torch.testing.assert_close([found, *ours], [right, *theirs], rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_batch_with_padding_gives_each_problem_its_own_answer(dtype):
    (x, a), (y, b) = random_set(45, 3), random_set(20)
    a[0, 5:], a[1, ::2] = 0, 0
    a, x[0, 5:30], x[0, 30:] = a / a.sum(1, keepdim=True), math.nan, 1e7
    leaf, other = x.to(dtype).requires_grad_(), PoseSet(y.to(dtype), b.to(dtype))
    found = sinkhorn_divergence(PoseSet(leaf, a.to(dtype)), other, KERNEL, tol=1e-5)
    (gradient,) = torch.autograd.grad(found.sum(), leaf)
    assert found.dtype == dtype and not gradient[a == 0].any()
    for k, is_held in enumerate(a > 0):
        own = x[k, is_held].detach().requires_grad_()
        right = sinkhorn_divergence(PoseSet(own, a[k, is_held]), PoseSet(y, b), KERNEL, tol=1e-9)
        assert found[k].item() == pytest.approx(right.item(), 1e-4)
        assert l1(gradient[k, is_held], torch.autograd.grad(right, own)[0]) < 2e-3


def test_a_pose_of_no_weight_has_the_potential_that_a_trace_of_mass_would():
    (x, a), (y, b) = random_set(7), random_set(5)
    found = [
        sinkhorn(PoseSet(x, w / w.sum()), PoseSet(y, b), KERNEL, tol=1e-10).potential_a
        for w in (a.index_fill(0, torch.tensor(2), trace) for trace in (0, 1e-9))
    ]
    torch.testing.assert_close(*found, rtol=0, atol=1e-6)


def test_utm_and_headings_of_any_size_change_nothing():
    (x, a), (y, b), turns = (
        random_set(40),
        random_set(50),
        torch.tensor([0, 0, 2e5]).double() * math.pi,
    )
    near, far = (
        [PoseSet(x + shift + spin, a.float()), PoseSet(y + shift, b.float())]
        for shift, spin in ((0, 0), (UTM, turns))
    )
    for solve in (
        lambda sets: sinkhorn_divergence(*sets, KERNEL),
        lambda sets: transport_cost(*sets, METRIC, rtol=1e-6).value,
    ):
        assert solve(far).item() == pytest.approx(solve(near).item(), 1e-5)
    assert ((sinkhorn(*far, KERNEL).sample_pairs(9) - UTM).abs() < 7).all()


def on_a_line(count, step):
    return PoseSet(torch.arange(count).double()[:, None] * torch.tensor([step, 0, 0]))


def test_a_shift_costs_its_square_and_a_large_set_takes_levels():
    cloud = torch.randn(3000, 3) * torch.tensor([5, 3, 0])
    with tracing() as trace:
        found = sinkhorn_divergence(
            PoseSet(cloud), PoseSet(cloud + torch.tensor([20, 8, 0])), KERNEL
        )
    assert found.item() == pytest.approx(20**2 + (2.5 * 8) ** 2, 1e-3)
    assert max(entry.levels for entry in trace) > 2 and max(entry.n_iter for entry in trace) < 60


@pytest.mark.parametrize("name", ["a longer track", "a far cluster"])
def test_mass_under_tol_that_has_far_to_go_still_counts(name):
    a, b = on_a_line(3000, 1.0), on_a_line(3001, 1.0)
    if name == "a far cluster":
        cloud, far = torch.randn(1500, 3).double(), torch.tensor([[300.0, 0, 0]]).double()
        a, b = (PoseSet(torch.cat([cloud[k:], far.expand(k, 3)])) for k in (4, 5))
    kernel = GibbsKernel(0.25, METRIC)
    found, cost = sinkhorn_divergence(a, b, kernel), transport_cost(a, b, METRIC).value
    assert found.item() == pytest.approx(sinkhorn_divergence(a, b, kernel, tol=1e-8).item(), 0.01)
    assert found > 0.7 * cost
    with pytest.warns(se2cuda.ConvergenceWarning):
        assert not sinkhorn(a, b, kernel, max_iter=3).converged


def test_nearly_equal_sets_have_their_small_divergence_and_equal_ones_none():
    x = (torch.randn(300, 3).double() * torch.tensor([2, 2, 0])).requires_grad_()
    shifts = torch.tensor([[[0.0, 0, 0]], [[1e-3, 0, 0]]]).double()
    found = sinkhorn_divergence(PoseSet(x + shifts), PoseSet(x.detach()), KERNEL)
    equal, near = (torch.autograd.grad(each, x, retain_graph=True)[0] for each in found)
    assert found.tolist() == pytest.approx([0, 1e-6], 0.01, 0) and not equal.any()
    assert l1(near[:, :2], 2 * shifts[1, :, :2].expand(300, 2) / 300) < 0.02 * 2e-3


def test_pairs_are_drawn_from_the_plan():
    (x, a), (y, b) = random_set(3), random_set(4)
    pairs = sinkhorn(
        PoseSet(x, a), PoseSet(y, b), GibbsKernel(EPS, METRIC, spacing=2)
    ).sample_pairs(40_000)
    rows, columns = (
        torch.cdist(pairs[:, k, :2], own[:, :2]).argmin(1) for k, own in enumerate((x, y))
    )
    assert (
        l1(
            (4 * rows + columns).bincount(minlength=12) / 40_000,
            dense_plan(x, a, y, b)[0].flatten(),
        )
        < 0.03
    )
    torch.testing.assert_close(pairs[:, 1, 2].sin(), y[columns, 2].sin())


def test_a_result_starts_the_next_solve_and_outlives_a_pickle():
    a, b = PoseSet(*random_set(60, 2)), PoseSet(*random_set(50))
    first = sinkhorn(a, b, KERNEL, tol=1e-7)
    assert sinkhorn(a, b, KERNEL, tol=1e-5, init=first).n_iter <= 2
    for twin, own in (pickle.loads(pickle.dumps((first, a))), copy.deepcopy((first, a))):
        assert torch.equal(twin.displacement, first.displacement) and own.poses.equal(a.poses)
        assert torch.equal(twin.plan_operator.T @ a.weights, first.plan_operator.T @ a.weights)


def test_an_empty_batch_and_lists_of_integers():
    found = sinkhorn(PoseSet(torch.empty(0, 4, 3)), PoseSet(torch.rand(5, 3)), KERNEL)
    assert found.value.shape == (0,) and found.potential_b.shape == (0, 5)
    assert found.displacement.shape == (0, 4, 2) and found.sample_pairs(2).shape == (0, 2, 2, 3)
    none = torch.empty(0, 4, 3, requires_grad=True)
    sinkhorn_divergence(PoseSet(none), PoseSet(torch.rand(5, 3)), KERNEL).sum().backward()
    assert transport_cost(PoseSet(none), PoseSet(none)).value.shape == none.grad.shape[:1] == (0,)
    assert transport_cost(PoseSet([[0, 0, 0]]), PoseSet([[3, 4, 0]], [1])).value == pytest.approx(
        25
    )


def simplex(x, a, y, b):
    ot = pytest.importorskip("ot")
    return ot.emd2(a.numpy(), b.numpy(), pose_costs(x, y, METRIC).numpy(), numItermax=10**7)


@pytest.mark.filterwarnings("ignore::se2cuda.ConvergenceWarning")
@pytest.mark.parametrize("seed", range(16))
def test_the_bounds_hold_however_early_it_stops_and_close_by_default(seed):
    torch.manual_seed(seed)
    (x, a), (y, b) = (random_set(int(torch.randint(1, 300, ()))) for _ in range(2))
    x, y = (x.round(), y.round()) if seed % 4 == 0 else (x * (1 + seed % 3 * 9), y)  # with ties
    a, b = ((w ** (1 + seed % 2 * 8)) / (w ** (1 + seed % 2 * 8)).sum() for w in (a, b))
    right = simplex(x, a, y, b)
    for options in ({"max_iter": 1}, {"max_iter": 3}, {}):
        found = transport_cost(PoseSet(x, 5 * a), PoseSet(y, 5 * b), METRIC, **options)
        assert found.lower <= 5 * right * (1 + 1e-12) and 5 * right <= found.upper * (1 + 1e-12)
    assert found.converged


def test_the_exact_solver_prints_nothing_as_it_loads():
    code = "import se2cuda as s; s.transport_cost(s.PoseSet([[0, 0, 0]]), s.PoseSet([[1, 0, 0]]))"
    assert subprocess.check_output([sys.executable, "-c", code]) == b""


def test_the_same_poses_in_another_order_cost_nothing():
    x, _ = random_set(200)
    x = torch.cat([x, x[:9]])
    found = transport_cost(PoseSet(torch.stack([x, x.flip(0)])), PoseSet(x))
    assert found.upper.tolist() == [0, 0] and found.converged.all()


ONE, NAN = torch.zeros(2, 3), torch.tensor([[0, 0, 0], [1, math.nan, 0]])


@pytest.mark.parametrize(
    ("message", "make"),
    [
        (r"pose \[1\] of a has weight, and holds NaN", lambda: PoseSet(NAN)),
        ("at least one pose", lambda: PoseSet(torch.empty(0, 3))),
        (
            r"a\[1\] has zero total mass, so it is an empty set",
            lambda: PoseSet(ONE, [[0.5, 0.5], [0, 0]]),
        ),
        ("weights of a holds a negative", lambda: PoseSet(ONE, [2, -1])),
        ("weights of a holds NaN", lambda: PoseSet(ONE, [1, math.nan])),
        (r"\[\.\.\., m, 3\]", lambda: PoseSet(torch.zeros(4, 2))),
        ("one for each pose", lambda: PoseSet(ONE, [1.0])),
        ("do not broadcast", lambda: PoseSet(torch.zeros(4, 2, 3), torch.ones(3, 2))),
        ("equal total masses", lambda: PoseSet(ONE, [1, 1])),
        ("b is a PoseSet, and the other is not", lambda: torch.ones(2, 3, 3)),
    ],
)
@pytest.mark.parametrize("solve", [sinkhorn, sinkhorn_divergence, transport_cost])
def test_bad_input(solve, message, make):
    with pytest.raises((ValueError, TypeError), match=message):
        solve(make(), PoseSet(ONE), METRIC if solve is transport_cost else KERNEL)


@pytest.mark.parametrize(
    "kernel", [GibbsKernel(1.0, p=1), se2cuda.HeatKernel(1.0), se2cuda.PathKernel(4.0, steps=2)]
)
def test_a_kernel_that_needs_a_grid_says_so(kernel):
    with pytest.raises(TypeError, match="needs a grid"):
        sinkhorn(PoseSet(ONE), PoseSet(ONE), kernel)


def test_a_solver_that_needs_a_grid_says_so():
    with pytest.raises(TypeError, match="not PoseSet"):
        se2cuda.barycenter(PoseSet(ONE), KERNEL)
