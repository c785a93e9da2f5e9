"""The coarser grids change no answer, and keep the iterations level as the grid grows."""

import pickle

import dense
import pytest
import torch
from basics import METRIC, digits, l1, lifted, normalised
from samples import Plain, islands, measures, mirror, quarter_turn, scattered, tracing

import se2cuda
from se2cuda import GibbsKernel, backends
from se2cuda.kernels.base import operator_for
from se2cuda.kernels.grid import Halving

KERNEL, PLANE = GibbsKernel(2.0, METRIC), GibbsKernel(2.0)


def enlarged(height, width):
    """A 4 and a 9, [2, 1, H, W]."""
    pair = torch.stack([digits(4, 1), digits(9, 1)])
    return normalised(torch.nn.functional.interpolate(pair, (height, width), mode="bilinear"))


@pytest.fixture
def corrections():
    """Gives a function that counts the trace's entries with levels since its last call."""
    with tracing() as trace:

        def count():
            found = sum(entry.levels > 0 for entry in trace)
            trace.clear()
            return found

        yield count


@pytest.mark.parametrize("size", [(9, 14), (8, 1)])
@pytest.mark.parametrize("distance", ["half_angle", "logarithmic"])
def test_a_coarser_kernel_has_the_same_cost(size, distance):
    fine = operator_for(GibbsKernel(2.0, METRIC, distance=distance), 4)
    field = torch.randn(4, *((side + 1) // 2 for side in size)).double()
    exact = dense.log_apply(GibbsKernel(6.0, METRIC, spacing=2, distance=distance), field)
    torch.testing.assert_close(fine.coarsened(*size, 3.0)(field), exact)


def test_a_table_with_its_levels_can_be_pickled(corrections):
    kernel, given = se2cuda.HeatKernel(2.0), enlarged(14, 19)
    centre = se2cuda.barycenter(given, kernel).measure
    again = se2cuda.barycenter(given, pickle.loads(pickle.dumps(kernel))).measure
    assert corrections() and torch.equal(centre, again)


def test_every_backend(target, corrections):
    given, geometry = measures(2, 2, 3, 9), (3.0, (1, 1.5, 0.5))
    result = se2cuda.barycenter(target(given), target.kernel(*geometry), tol=1e-4)
    exact = dense.barycenter(GibbsKernel(*geometry), given, [0.5, 0.5])
    assert corrections() and result.converged and l1(result.measure, exact) < 3e-4


@pytest.mark.parametrize("shape", [(1, 13, 18), (4, 7, 12), (3, 1, 33), (1, 26, 2)])
def test_each_problem_against_the_dense_algorithm(corrections, shape):
    kernel, (a, b) = GibbsKernel(2.0, (1, 1.5, 1)), measures(2, *shape)
    plan = se2cuda.sinkhorn(a, b, kernel, tol=1e-10).plan_operator
    field, count = torch.randn(shape).double(), corrections()
    assert l1((plan @ field).flatten(), dense.plan(kernel, a, b) @ field.flatten()) < 1e-8
    centre = se2cuda.barycenter([a, b], kernel, [1, 3], tol=1e-10).measure
    assert l1(centre, dense.barycenter(kernel, torch.stack([a, b]), [0.25, 0.75])) < 1e-8
    assert count and corrections()
    step = se2cuda.jko_step(a, kernel, se2cuda.Entropy(), tau=30, tol=1e-10).measure
    assert l1(step, dense.jko_step(kernel, a, 30, lambda rho: rho.log() + 5)) < 1e-7
    assert corrections()


SOLVES = {
    "barycenter": lambda m: se2cuda.barycenter(m, PLANE),
    "transport": lambda m: se2cuda.sinkhorn(*m, PLANE),
    "unbalanced": lambda m: se2cuda.sinkhorn(m[0], 2 * m[1], PLANE, marginal_penalty=1e4),
    "half balanced": lambda m: se2cuda.sinkhorn(*m, PLANE, marginal_penalty=(1e4, None)),
    "flow": lambda m: se2cuda.jko_step(m[0], PLANE, se2cuda.Entropy(), tau=1000),
    "heat": lambda m: se2cuda.barycenter(m, se2cuda.HeatKernel(2.0)),
    "float64": lambda m: se2cuda.barycenter(m.double(), PLANE),
}


@pytest.mark.parametrize(
    ("name", "size"),
    [(name, (101, 128)) for name in SOLVES] + [("transport", (256, 255)), ("barycenter", (9, 400))],
)
def test_iterations_do_not_grow_with_the_side(name, size):
    """On one grid, each of these takes over 100."""
    result = SOLVES[name](enlarged(*size))
    assert result.converged and result.n_iter <= 45


def test_the_errors_of_seven_levels_do_not_add_up():
    given = enlarged(512, 512)
    assert sum(SOLVES[name](given).n_iter for name in ("barycenter", "transport")) <= 50


@pytest.mark.parametrize("penalty", [300.0, (None, 300.0), (300.0, None)])
def test_unbalanced_is_as_on_one_grid(corrections, penalty):
    a, b = enlarged(21, 30).double()
    found = se2cuda.sinkhorn(a, 1.5 * b, PLANE, marginal_penalty=penalty, tol=1e-9)
    plain = se2cuda.sinkhorn(a, 1.5 * b, Plain(PLANE), marginal_penalty=penalty, tol=1e-9)
    assert corrections() and found.n_iter < plain.n_iter
    assert l1(found.marginal_a, plain.marginal_a) + abs(found.value - plain.value) < 1e-7


def test_symmetry_repeats_and_a_warm_start(corrections):
    given = lifted(enlarged(45, 52)[:, 0], 8)
    first, again = (se2cuda.barycenter(given, KERNEL).measure for _ in range(2))
    assert corrections() and torch.equal(first, again)
    for move in (mirror, quarter_turn):
        assert l1(se2cuda.barycenter(move(given), KERNEL).measure, move(first)) < 1e-3
    cold = se2cuda.sinkhorn(*given, KERNEL)
    assert se2cuda.sinkhorn(*given, KERNEL, init=cold).n_iter <= 2


def test_a_path_is_its_frames(capsys):
    given, path = enlarged(70, 64), [[1, 0], [5, 1], [1, 1]]
    result = se2cuda.barycenter(given, PLANE, path, tol=1e-5, progress=True)
    assert f"barycenter: {result.n_iter} iterations" in capsys.readouterr().err
    for frame, weights in zip(result.measure, path, strict=True):
        assert l1(frame, se2cuda.barycenter(given, PLANE, weights, tol=1e-5).measure) < 1e-4


@pytest.mark.parametrize("penalty", [None, 500.0])
def test_a_batch_in_which_only_some_need_float64(penalty):
    a, b = enlarged(20, 30)
    seconds = torch.stack([a, normalised(a + b / 50), b])
    found = se2cuda.sinkhorn(a, seconds, PLANE, marginal_penalty=penalty, tol=1e-6)
    alone = [se2cuda.sinkhorn(a, one, PLANE, marginal_penalty=penalty, tol=1e-6) for one in seconds]
    torch.testing.assert_close(found.value, torch.stack([one.value for one in alone]))


def test_easy_problems_take_no_steps_or_no_levels():
    a, b = enlarged(128, 128)
    assert se2cuda.barycenter([a, b], PLANE, [1, 0]).n_iter <= 4
    with tracing() as trace:
        assert se2cuda.sinkhorn(a, b, PLANE, marginal_penalty=3.0).converged
    assert min(entry.shape[-1] for entry in trace) > 64


@pytest.mark.parametrize("make", [lambda s: scattered(12, s), lambda s: islands(3, s)])
def test_what_coarser_grids_cannot_see_converges_as_surely(make):
    pairs = [make((2, 64, 64)) for _ in range(3)]
    found = sum(se2cuda.sinkhorn(*pair, KERNEL).n_iter for pair in pairs)
    assert found < 1.5 * sum(se2cuda.sinkhorn(*pair, Plain(KERNEL)).n_iter for pair in pairs)


def test_a_long_flow_step_keeps_its_mass_on_every_level():
    """Its potential is nearly a large constant, which iterations are slowest to find."""
    step = se2cuda.jko_step(enlarged(40, 101)[0], PLANE, se2cuda.Entropy(), tau=3e4, max_iter=1500)
    assert step.converged


def test_an_energy_of_the_user_sees_only_its_own_grid():
    class Tilted(se2cuda.Entropy):
        def prox(self, log_mass, strength, cell_volume):
            return super().prox(log_mass - strength * torch.arange(30) / 30, strength, cell_volume)

    assert se2cuda.jko_step(enlarged(20, 30)[0], PLANE, Tilted(), tau=100).converged


@pytest.mark.parametrize("slices", [2, 6])
def test_transfers_between_orientations(target, slices):
    fine, coarse = torch.rand(2, 3, slices, 1, 1), torch.rand(2, 3, slices // 2, 1, 1)
    transfer = Halving(backends.load(target.name, target(fine).device), halves_orientations=True)
    blurred = fine + (fine.roll(1, 2) + fine.roll(-1, 2)) / 2
    restricted = transfer.restrict(target(fine), torch.Tensor.new_empty)
    torch.testing.assert_close(restricted.cpu(), blurred[:, :, ::2])
    between = (coarse + coarse.roll(-1, 2)) / 2
    transfer.prolong(target(coarse), prolonged := target(fine), adds=False)
    torch.testing.assert_close(prolonged.cpu(), torch.stack([coarse, between], 3).flatten(2, 3))


@pytest.mark.parametrize("folds", [False, True])
def test_levels_with_fewer_orientations_against_the_dense_algorithm(folds):
    kernel, given = GibbsKernel(2.0, (1, 1.5, 0.5)), measures(2, 48, 2, 7)
    a, b = normalised(given[:, :24].repeat(1, 2, 1, 1)) if folds else given
    with tracing() as trace:
        plan = se2cuda.sinkhorn(a, b, kernel, tol=1e-10).plan_operator
        centre = se2cuda.barycenter([a, b], kernel, [1, 3], tol=1e-10).measure
        step = se2cuda.jko_step(a, kernel, se2cuda.Entropy(), tau=30, tol=1e-10).measure
    slices = {entry.shape[2] for entry in trace}
    assert min(slices) < max(slices) == 48 // (1 + folds)
    field = torch.randn(a.shape).double()
    assert l1((plan @ field).flatten(), dense.plan(kernel, a, b) @ field.flatten()) < 1e-8
    assert l1(centre, dense.barycenter(kernel, torch.stack([a, b]), [0.25, 0.75])) < 1e-8
    assert l1(step, dense.jko_step(kernel, a, 30, lambda rho: rho.log() + 5)) < 1e-7


def test_many_orientations_take_no_more_iterations():
    images = torch.nn.functional.interpolate(torch.stack([digits(4, 1), digits(9, 1)]), 48)[:, 0]
    with tracing() as trace:
        result = se2cuda.barycenter(normalised(se2cuda.lift_image(images, 64).clamp_min(0)), KERNEL)
    assert {entry.shape[2] for entry in trace} == {32, 16}
    assert result.converged and result.n_iter <= 30


@pytest.mark.parametrize("rho", [400.0, 2000.0])
@pytest.mark.parametrize("width", [3, 6, 10])
def test_a_large_penalty_on_far_tails_is_not_slow(rho, width):
    """Those tails fall into the holes of a stencil, and under a penalty nothing leaks."""
    y, x = torch.arange(80.0)[:, None], torch.arange(108.0)
    blob = (-((y - 15) ** 2 + (x - 20) ** 2) / (2 * width**2)).exp()
    given = normalised(torch.stack([blob, torch.rand(80, 108) + 0.01])[:, None])
    options = {"kernel": se2cuda.GibbsKernel(2.0), "marginal_penalty": rho, "max_iter": 150}
    assert se2cuda.sinkhorn(*given, **options).converged
    assert se2cuda.barycenter(given, weights=[1, 0.1], **options).converged


@pytest.mark.parametrize("side", [96, 128, 144])
def test_long_steps_over_a_faint_floor_do_not_outrun_the_pair_lists(side):
    """Steps on stale lists leave errors in the floor that take thousands of iterations to mend."""
    pair = torch.nn.functional.interpolate(
        torch.stack([digits(4, 1), digits(9, 1)]).double(), side, mode="bilinear"
    )
    pair = normalised(normalised(pair) + 1e-6 / side**2)
    assert se2cuda.sinkhorn(*pair, se2cuda.GibbsKernel(0.5), tol=3e-5, max_iter=250).converged
