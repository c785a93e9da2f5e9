"""Transports, barycenters and flows with a PathKernel, and what they say when there is no way."""

import functools
import math

import dense
import dense_paths
import pytest
import torch
from basics import l1, normalised
from samples import diracs, measures

import se2cuda
from se2cuda import DensityCap, PathKernel

SHAPE, TIGHT = (4, 6, 11), {"tol": 1e-10}
WALLS = torch.zeros(SHAPE[1:], dtype=torch.bool)
WALLS[2:, 4] = WALLS[:, 8] = True  # a wall to go round, and a closet
OPTIONS = {
    "eps": 12.0,
    "metric": (1, 2, 1.5),
    "steps": 5,
    "reach": 2.5,
    "walls": WALLS,
    "forward_only": True,
}
KERNEL, MATRIX = PathKernel(**OPTIONS), dense_paths.matrix(SHAPE, OPTIONS)
TWO_WAY = OPTIONS | {"forward_only": False}
COLUMN = torch.arange(SHAPE[2])


def within(*spans):
    """A measure on each range of columns."""
    return [normalised(measures(*SHAPE) * ~WALLS * (a <= COLUMN) * (b > COLUMN)) for a, b in spans]


def dense_plan(a, b, rho_a=math.inf, rho_b=math.inf, cost=0.0):
    """[to, from]"""
    a, b, eps = a.flatten(), b.flatten(), OPTIONS["eps"]
    matrix = dense_paths.matrix(SHAPE, OPTIONS | {"running_cost": cost})
    kernel, v = matrix * b[:, None] * a, torch.ones_like(b)
    for _ in range(3000):
        u = ((a / (v @ kernel)) ** (1 / (1 + eps / rho_a))).nan_to_num(0, 0)
        v = ((b / (kernel @ u)) ** (1 / (1 + eps / rho_b))).nan_to_num(0, 0)
    return v[:, None] * kernel * u


def test_a_transport_and_all_that_is_read_from_it(target):
    a, b = within((0, 3), (5, 8))
    found = se2cuda.sinkhorn(
        target(a), target(b), PathKernel(**OPTIONS, backend=target.name), tol=1e-7
    )
    plan, value = dense_plan(a, b), dense_paths.bridge(a, b, OPTIONS)[1]
    assert found.value.item() == pytest.approx(value, 1e-9)
    assert found.value_linear.item() == pytest.approx(-12 * plan.xlogy(MATRIX).sum().item(), 1e-6)
    f = torch.randn(SHAPE).double()
    assert l1((found.plan_operator @ target(f)).flatten(), f.flatten() @ plan) < 1e-6
    columns = COLUMN.double().expand(SHAPE).flatten()
    assert (
        l1((found.displacement[0].cpu() * a).flatten(), columns @ plan - columns * a.flatten())
        < 1e-5
    )
    assert all(
        x.isfinite().all()
        for x in (found.potential_a, found.potential_b, found.displacement, found.turn)
    )


@pytest.mark.parametrize("penalties", [(9.0, 20.0), (math.inf, 9.0)])
def test_with_a_penalty_mass_that_no_path_reaches_is_paid_for(penalties):
    a, b = within((0, 3), (5, 11))
    found, plan = (
        se2cuda.sinkhorn(a, b, KERNEL, marginal_penalty=penalties, **TIGHT),
        dense_plan(a, b, *penalties),
    )

    def kl(p, q):
        return (p.xlogy(p) - p.xlogy(q) - p + q).sum()

    value = 12 * (kl(plan, b.flatten()[:, None] * a.flatten()) - plan.xlogy(MATRIX).sum())
    for rho, marginal, measure in zip(penalties, (plan.sum(0), plan.sum(1)), (a, b), strict=True):
        value += rho * kl(marginal, measure.flatten()) if rho < math.inf else 0
    assert found.value.item() == pytest.approx(value.item(), 1e-8)
    assert l1(found.marginal_b.flatten(), plan.sum(1)) < 1e-8
    again = se2cuda.sinkhorn(a, b, KERNEL, marginal_penalty=penalties, init=found, tol=1e-8)
    assert again.n_iter < 4


@pytest.mark.parametrize(
    "value",
    [
        lambda a, b, kernel: se2cuda.sinkhorn(a, b, kernel(), **TIGHT).value,
        lambda a, b, kernel: se2cuda.sinkhorn(a, b, kernel(), marginal_penalty=9.0, **TIGHT).value,
        lambda a, b, kernel: se2cuda.sinkhorn_divergence(a, b, kernel(forward_only=False), **TIGHT),
        lambda a, b, kernel: se2cuda.bridge(a, b, kernel(), **TIGHT).value,
        lambda a, b, kernel: se2cuda.bridge(a, b, kernel(), density_cap=0.16, **TIGHT).value,
        lambda a, b, kernel: (
            se2cuda.bridge(a, b, kernel(), density_cap=0.05, marginal_penalty=30.0, **TIGHT).value
        ),
    ],
)
def test_values_are_differentiable_by_the_measures_and_the_running_cost(value):
    a, b = within((0, 3), (5, 8))

    def of(first, second, cost):
        ends = normalised(a * first.exp()), normalised(b * second.exp())
        return value(*ends, functools.partial(PathKernel, **OPTIONS, running_cost=cost))

    shapes = (2, *SHAPE), SHAPE, SHAPE[1:]
    inputs = [(0.3 * torch.randn(shape).double()).requires_grad_() for shape in shapes]
    assert torch.autograd.gradcheck(of, inputs, eps=1e-4, rtol=1e-5, atol=1e-6, fast_mode=True)


def dense_barycenter(given, weights):
    given, v = given.flatten(1), torch.ones(2, math.prod(SHAPE)).double()
    for _ in range(1500):
        seen = (given / (v @ MATRIX)).nan_to_num(0, 0) @ MATRIX.T
        centre = (weights @ seen.log()).exp()
        v = (centre / seen).nan_to_num(0, 0)
    return centre.view(SHAPE)


@pytest.mark.parametrize("copies", [1, 1500], ids=["two members", "several chunks"])
def test_a_barycenter(copies):
    given, weights = torch.stack(within((0, 2), (6, 8))), torch.tensor([0.3, 0.7]).double()
    many = given.repeat(copies, 1, 1, 1), KERNEL, weights.repeat(copies)
    found = se2cuda.barycenter(*many, tol=1e-8).measure
    assert l1(found, dense_barycenter(given, weights)) < 1e-6 and not found[:, WALLS].any()


def test_a_barycenter_with_a_penalty_keeps_what_only_one_member_reaches():
    given, power = torch.stack(within((0, 2), (6, 11))), 20 / (20 + 12)
    centre = dense.unbalanced_barycenter(MATRIX, given, [0.5, 0.5], power, 300).flatten()
    found = se2cuda.barycenter(given, KERNEL, marginal_penalty=20.0, **TIGHT).measure
    assert l1(found.flatten(), centre) < 1e-8 * centre.sum() and found[..., 9:].sum() > 0


@pytest.mark.parametrize(("penalty", "last"), [(None, 8), (20.0, 11)])
def test_the_gradient_of_a_barycenter(penalty, last):
    given = torch.stack(within((0, 2), (6, last)))

    def of(logs, weights):
        members = normalised(given * logs.exp())
        return se2cuda.barycenter(
            members, KERNEL, weights, marginal_penalty=penalty, **TIGHT
        ).measure

    inputs = (
        torch.zeros_like(given).requires_grad_(),
        torch.tensor([1.0, 2.0]).double().requires_grad_(),
    )
    assert torch.autograd.gradcheck(of, inputs, eps=1e-4, rtol=1e-4, atol=1e-7, fast_mode=True)


@pytest.mark.parametrize("spacing", [1.0, 0.5])
def test_a_crowd_stays_behind_its_wall_and_under_its_cap(target, spacing):
    (start,), cap = within((0, 4)), 0.06 / spacing**2
    energy = se2cuda.Potential(target(-3.0 * COLUMN)) + DensityCap(cap, per="position")
    options = {
        "steps": 1,
        "reach": 3 * spacing,
        "spacing": spacing,
        "walls": (COLUMN == 4).expand(6, 11),
    }
    kernel = PathKernel(2 * spacing**2, **options, backend=target.name)
    found = se2cuda.gradient_flow(
        target(start), kernel, energy, tau=1.0, steps=2, tol=1e-6
    ).measures
    assert not found[..., 4:].any()
    torch.testing.assert_close(
        found[1:].sum(1)[..., 2:4].cpu(), torch.full((2, 6, 2), 0.06).double(), rtol=1e-4, atol=0
    )


@pytest.mark.parametrize("orientations", [1, 2, 6])
def test_a_cap_per_position_is_the_users_own_map(orientations):
    def capped(logs, *_):
        return logs + (math.log(0.3 * 0.25) - logs.logsumexp(-3, keepdim=True)).clamp_max(0)

    start = (
        diracs((1, 5, 6), (0, 2, 2), dtype=torch.float64)[0].repeat(orientations, 1, 1)
        / orientations
    )
    kernel = se2cuda.GibbsKernel(0.5, spacing=0.5)
    found, right = (
        se2cuda.jko_step(start, kernel, se2cuda.Entropy() + energy, tau=0.1, tol=1e-9).measure
        for energy in (DensityCap(0.3, per="position"), se2cuda.ProximalMap(capped))
    )
    assert l1(found, right) < 1e-7 and found.sum(0).max() == pytest.approx(0.3 * 0.25)


def test_a_cap_per_position_refuses_what_it_would_get_wrong():
    for other in (se2cuda.PorousMedium(2), DensityCap(1.0)):
        with pytest.raises(ValueError, match="only to Entropy and Potential"):
            DensityCap(1.0, per="position") + other
    with pytest.raises(ValueError, match="per must be"):
        DensityCap(1.0, per="area")


SOLVERS = {
    "sinkhorn": se2cuda.sinkhorn,
    "bridge": se2cuda.bridge,
    "barycenter": lambda a, b, kernel: se2cuda.barycenter([a, b], kernel),
}
BARRED = torch.zeros(SHAPE).index_fill(2, torch.tensor(0), math.inf)


def at(*cells):
    """Each is (row, column, mass)."""
    measure = torch.zeros(SHAPE)
    for row, column, mass in cells:
        measure[0, row, column] = mass
    return measure


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("a", "b", "options", "complaint"),
    [
        (
            at((0, 0, 1)),
            at((0, 1, 0.75), (3, 4, 0.25)),
            {},
            r"inside a wall: .*first at .*0, 3, 4\]",
        ),
        (at((0, 0, 1)), at((0, 1, 1)), {"running_cost": BARRED}, "pose that the running cost bars"),
        (at((0, 0, 1)), at((0, 10, 1)), {}, "walls have sealed"),
        (at((5, 0, 1)), at((5, 7, 1)), {"steps": 1}, "too far for steps=1 and reach=2.5"),
        (at((0, 0, 0.5), (0, 9, 0.5)), at((0, 1, 0.7), (0, 10, 0.3)), {}, "balance between rooms"),
    ],
)
def test_a_problem_with_no_way_says_why(solver, a, b, options, complaint):
    with pytest.raises(ValueError, match=complaint):
        SOLVERS[solver](a, b, PathKernel(**OPTIONS | options))


@pytest.mark.parametrize("solver", SOLVERS)
def test_masses_that_are_too_far_apart_to_balance(solver):
    a, b = at((5, 0, 0.5), (5, 7, 0.5)), at((5, 1, 0.7), (5, 7, 0.3))
    with pytest.raises(ValueError, match=r"cannot balance: [57]0% of .* [35]0%"):
        SOLVERS[solver](a, b, PathKernel(**OPTIONS | {"steps": 1}))


def test_a_crowd_that_cannot_fit():
    kernel, cap = PathKernel(2.0, steps=1, reach=2.0, walls=WALLS), DensityCap(0.05, per="position")
    with pytest.raises(ValueError, match="mu has mass inside a wall"):
        se2cuda.jko_step(at((3, 4, 1)), kernel, cap, tau=1.0)
    with pytest.raises(ValueError, match=r"cannot fit under the cap: the room of row 0, column 9"):
        se2cuda.jko_step(within((9, 11))[0], kernel, cap, tau=1.0)
    with pytest.raises(ValueError, match="cannot fit under the cap"):  # in one corner of its room
        se2cuda.jko_step(at((5, 0, 0.5)) + 0.1 * within((0, 8))[0], kernel, cap, tau=1.0)


def test_what_a_barycenter_between_walls_cannot_do():
    given = torch.stack(within((0, 2), (6, 8)))
    with pytest.raises(ValueError, match="debias with a PathKernel"):
        se2cuda.barycenter(given, KERNEL, debias=True)
    learned = PathKernel(**OPTIONS, running_cost=torch.zeros(SHAPE, requires_grad=True))
    with pytest.raises(TypeError, match="not differentiable by a running_cost"):
        se2cuda.barycenter(given, learned)
    with torch.no_grad():
        assert l1(*(se2cuda.barycenter(given, k).measure for k in (learned, KERNEL))) < 1e-9


def test_a_uniform_crowd_stays_uniform():
    crowd, kernel = normalised(~WALLS * torch.ones(SHAPE).double()), PathKernel(**TWO_WAY)
    torch.testing.assert_close(se2cuda.bridge(crowd, crowd, kernel, **TIGHT).measures[2], crowd)


@pytest.mark.parametrize("options", [{}, {"forward_only": True}, {"drift": 5.0}])
def test_a_penalty_makes_no_mass(options):
    a = torch.zeros(8, 20, 30)
    a[0, 8:12, 10:14] = 1 / 16
    kernel, b = PathKernel(16.0, (1, 2, 3), steps=8, **options), a.roll(3, 2)
    assert 0.7 < se2cuda.sinkhorn(a, b, kernel, marginal_penalty=100.0).marginal_a.sum() < 1
    assert 0.5 < se2cuda.barycenter([a, b], kernel, marginal_penalty=100.0).measure.sum() < 1.001


def test_the_gradient_by_the_running_cost_under_each_transform():
    """It is the time that mass spends in each cell."""
    (a, b), cost = within((0, 3), (5, 8)), torch.nn.Parameter(torch.rand(SHAPE).double())
    kernel, exact = PathKernel(**OPTIONS, running_cost=cost), dense_plan(a, b, cost=cost.detach())
    costs = -12 * dense_paths.matrix(SHAPE, OPTIONS | {"running_cost": cost})[exact > 0].log()
    (exact,) = torch.autograd.grad(exact[exact > 0] @ costs, cost)

    def value(own):
        return se2cuda.sinkhorn(a, b, PathKernel(**OPTIONS, running_cost=own), **TIGHT).value

    compiled = torch.compile(
        lambda: se2cuda.sinkhorn(a, b, kernel, **TIGHT).value, fullgraph=True, backend="aot_eager"
    )
    assert l1(torch.autograd.grad(compiled(), cost)[0], exact) < 1e-8
    assert l1(torch.func.grad(value)(cost.detach()), exact) < 1e-8
    assert torch.func.jvp(value, (cost.detach(),), (torch.ones_like(cost),))[
        1
    ].item() == pytest.approx(1)


def test_a_table_of_divergences():
    images = torch.rand(2, 6, 6).double()
    options = {"kernel": PathKernel(8.0, steps=2), "orientations": 3, "tol": 1e-8}
    table, loss = se2cuda.pairwise_divergences(images, **options), se2cuda.SinkhornLoss(**options)
    torch.testing.assert_close(table.flip(1).diag(), loss(images, images.flip(0)))


@pytest.mark.parametrize("options", [{"forward_only": True}, {"drift": 1.0}])
def test_a_one_way_divergence_is_refused(options):
    kernel, images = PathKernel(8.0, steps=2, **options), torch.rand(2, 6, 6)
    for divergence in (
        lambda: se2cuda.sinkhorn_divergence(*measures(2, 3, 4, 5), kernel),
        lambda: se2cuda.SinkhornLoss(kernel)(images, images),
        lambda: se2cuda.pairwise_divergences(images, kernel=kernel),
    ):
        with pytest.raises(ValueError, match=r"both ways.*sinkhorn\(a, b, kernel\).value"):
            divergence()
