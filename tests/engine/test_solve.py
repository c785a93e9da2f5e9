"""Each short cut is taken where it should be, and left where it fails, as the trace tells."""

import logging
import math
from concurrent.futures import ThreadPoolExecutor

import dense
import pytest
import torch
from basics import METRIC, digits, l1, lifted, normalised
from samples import Plain, blobs, diracs, measures, tracing

import se2cuda

KERNEL = se2cuda.GibbsKernel(2.0, METRIC)


def solved(given, kernel=KERNEL, tol=1e-3, **options):
    """Returns the trace of a barycenter that has converged to the dense answer."""
    with tracing() as trace:
        result = se2cuda.barycenter(given, kernel, tol=tol, **options)
    exact = dense.barycenter(kernel, normalised(given.double()), [1 / len(given)] * len(given))
    assert result.converged and l1(result.measure, exact) < 10 * tol
    assert trace[-1].n_iter == result.n_iter
    return trace


def kernels(trace):
    """On the given grid, in the order in which they were first taken."""
    return list(dict.fromkeys(entry.kernel for entry in trace if entry.shape == trace[-1].shape))


def test_the_trace_is_logged_at_debug_and_only_there(caplog):
    given = measures(2, 4, 6, 7)
    with caplog.at_level(logging.INFO, "se2cuda.solvers"):
        se2cuda.barycenter(given, KERNEL)
    assert not caplog.records
    with caplog.at_level(logging.DEBUG, "se2cuda.solvers"):
        result = se2cuda.barycenter(given, KERNEL)
    assert f"iteration {result.n_iter}, error {result.residual:.2e}" in caplog.messages[-1]


def test_near_measures_need_only_a_stencil_until_the_check():
    stencil, check = kernels(solved(measures(2, 4, 6, 7)))
    assert stencil.startswith("depth") and check == "whole"


def test_a_longer_move_takes_a_deeper_stencil():
    near, far = (kernels(solved(blobs(distance, 19)))[0].split()[1] for distance in (1, 10))
    assert int(near) < int(far)


@pytest.mark.parametrize(
    ("dtype", "tol"), [(torch.float32, 1e-3), (torch.float32, 1e-6), (torch.float64, 1e-5)]
)
def test_one_long_move_in_a_batch_leaves_the_others_on_a_stencil(dtype, tol):
    a, b = torch.stack([blobs(distance, 40, dtype) for distance in (1, 28, 2, 3)], 1)
    with tracing() as trace:
        found = se2cuda.sinkhorn(a, b, KERNEL, tol=tol)
    right = se2cuda.sinkhorn(a.double(), b.double(), Plain(KERNEL), tol=1e-9)
    assert found.converged.all() and kernels(trace)[0].endswith("or more")
    torch.testing.assert_close(found.value.double(), right.value, rtol=10 * tol, atol=0)


def test_cells_out_of_reach_take_no_stencil():
    with tracing() as trace:
        assert se2cuda.barycenter(diracs((4, 5, 30), (0, 0, 0), (1, 4, 29)), KERNEL).converged
    assert not any("depth" in name for name in kernels(trace)) and trace[-1].n_iter < 20


def test_a_faint_move_that_no_level_sees_is_found_by_the_check():
    """One cell of a smooth measure must cross the strip, and is too faint for a level's tol."""
    a, b = blobs(1, 60, torch.float64)
    a[..., 20:], b[..., 20:] = 0, 0
    b[0, 2, 59] = 1e-4
    a, b = normalised(torch.stack([a, b]))
    found, right = (se2cuda.sinkhorn(a, b, k, tol=1e-8) for k in (KERNEL, Plain(KERNEL)))
    assert found.converged and found.value.item() == pytest.approx(right.value.item(), rel=1e-5)


def test_a_move_that_the_next_stencil_cannot_see_either():
    """A quarter turn costs 37 eps, so under the first two stencils the scalings drift for ever."""
    trace = solved(measures(2, 4, 5, 6), se2cuda.GibbsKernel(0.6, METRIC, spacing=0.5))
    assert trace[-1].n_iter < 100


def test_one_member_out_of_reach_among_many():
    given = torch.cat([measures(11, 1, 2, 16), diracs((1, 2, 16), (0, 0, 0), dtype=torch.float64)])
    weights = torch.tensor([1.0] * 11 + [1e-3], dtype=torch.float64)
    result = se2cuda.barycenter(given, KERNEL, weights, tol=1e-4)
    assert l1(result.measure, dense.barycenter(KERNEL, given, weights / weights.sum())) < 1e-3


def test_a_batch_stays_whole_and_takes_about_the_steps_of_its_hardest_problem():
    (a, far), near = blobs(32), blobs(0.1)[1]
    with tracing() as trace:
        result = se2cuda.sinkhorn(a, torch.stack([near, far]), KERNEL)
    alone = [se2cuda.sinkhorn(a, b, KERNEL) for b in (near, far)]
    assert {entry.shape[0] for entry in trace} == {2}
    assert result.n_iter < 2 * max(one.n_iter for one in alone)
    torch.testing.assert_close(
        result.value, torch.stack([one.value for one in alone]), rtol=1e-4, atol=1e-3
    )


def test_the_fold_is_taken_only_for_exact_repeats():
    given = normalised(measures(2, 3, 5, 6).repeat(1, 2, 1, 1))
    nudged = given.clone()
    nudged[1, 4, 2, 2] += 1e-15
    for inputs, slices in ((given, 3), (nudged, 6)):
        assert {entry.shape[2] for entry in solved(inputs, tol=1e-9)} == {slices}


def test_on_one_grid_it_takes_a_fraction_of_the_plain_iterations():
    given = lifted(digits(7, 2), 8).double()
    result, log_v = se2cuda.barycenter(given, Plain(KERNEL), tol=1e-4), torch.zeros_like(given)
    for _ in range(3 * result.n_iter):
        arrived = KERNEL.log_apply(given.log() - KERNEL.log_apply(log_v))
        marginals, log_v = (log_v + arrived).exp(), arrived.mean(0) - arrived
    assert result.converged and l1(*marginals) > 2e-4


def test_float32_is_widened_when_the_scalings_outgrow_it():
    trace = solved(blobs(32), tol=2e-6)
    assert (trace[0].dtype, trace[-1].dtype) == (torch.float32, torch.float64)
    result = se2cuda.sinkhorn(*blobs(32), KERNEL, tol=1e-6)
    assert result.converged and result.value.dtype == result.residual.dtype == torch.float32


def test_float32_is_kept_where_it_will_do():
    assert {entry.dtype for entry in solved(blobs(6))} == {torch.float32}


@pytest.mark.parametrize(("dtype", "floor"), [(torch.float32, 2e-7), (torch.float64, 1e-12)])
def test_rounding_is_blamed_only_at_what_the_type_can_hold(dtype, floor):
    with pytest.warns(se2cuda.ConvergenceWarning, match=f"rounding in {dtype}"):
        result = se2cuda.barycenter(blobs(32, dtype=dtype), KERNEL, tol=1e-20)
    assert result.residual < floor and result.n_iter < 3000


@pytest.mark.parametrize("eps", [0.05, 0.001])
def test_a_stiff_kernel_gives_the_cost_of_the_monotone_plan(eps):
    a, b = blobs(9, 16, torch.float64)[..., :1, :] * 5
    shares = (torch.arange(100_000) + 0.5) / 100_000
    places = [torch.searchsorted(x.flatten().cumsum(0), shares.double()) for x in (a, b)]
    found = se2cuda.sinkhorn(a, b, se2cuda.GibbsKernel(eps), tol=1e-5)
    exact = (places[0] - places[1]).square().double().mean().item()
    assert found.converged and found.value_linear.item() == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize("members", [5, 130], ids=["with a history", "with none"])
@pytest.mark.parametrize("penalty", [None, 40.0])
def test_members_that_take_several_chunks(members, penalty):
    """Copies of a member count as its weight, and two members are one chunk."""
    side = 360 if members == 5 else 70
    pair = torch.nn.functional.interpolate(digits(4, 2)[:, None].double(), side, mode="bilinear")
    pair, picks = normalised(pair), torch.arange(members) % 2
    kernel, options = se2cuda.GibbsKernel(8.0), {"marginal_penalty": penalty, "tol": 1e-5}
    found = se2cuda.barycenter(pair[picks], kernel, **options).measure
    assert l1(found, se2cuda.barycenter(pair, kernel, picks.bincount(), **options).measure) < 1e-4


def test_large_solves_in_two_threads_share_no_memory():
    """Their temporaries are reused. The barycenter of two shifts of a blob lies half-way."""
    x = torch.arange(1100.0)

    def centre_between(left, right):
        rows = (-(x - torch.tensor([[left], [right]])).square() / 5000).softmax(1)
        given = rows[:, None, None] * (-(x - 550).square() / 5000).softmax(0)[:, None]
        return se2cuda.barycenter(given, se2cuda.GibbsKernel(8.0)).measure

    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(centre_between, (400, 600), (420, 640))
    for found, middle in (first, 410), (second, 620):
        assert found.sum((0, 1)) @ x == pytest.approx(middle, abs=0.1)


def test_problems_that_take_several_groups():
    given, weights = measures(3, 3, 4, 5, 6), torch.rand(3, 3)
    few = se2cuda.barycenter(given, KERNEL, weights, tol=1e-8).measure
    with tracing() as trace:
        many = se2cuda.barycenter(given, KERNEL, weights.expand(600, 3, 3), tol=1e-8).measure
    assert max(entry.shape[0] for entry in trace) < 1800
    assert (many - few).abs().sum((2, 3, 4)).max() < 1e-6


@pytest.mark.parametrize("width", [6, 200])
@pytest.mark.parametrize("max_iter", [1, 2, 3, 4, 9, 300])
def test_zero_tolerance_runs_every_iteration(width, max_iter):
    given = measures(2, 4, 5, width).float()
    with pytest.warns(se2cuda.ConvergenceWarning, match=f"={max_iter} "), tracing() as trace:
        result = se2cuda.barycenter(given, KERNEL, tol=0, max_iter=max_iter)
    assert result.n_iter == trace[-1].n_iter == max_iter
    assert result.residual < 1e-5 or max_iter < 300


def test_zero_tolerance_stays_at_the_floor():
    for seed in range(12):
        torch.manual_seed(seed)
        with pytest.warns(se2cuda.ConvergenceWarning):
            result = se2cuda.barycenter(measures(2, 4, 5, 6).float(), KERNEL, tol=0, max_iter=400)
        assert result.residual < 1e-5


@pytest.mark.parametrize("penalty", [None, 5.0])
@pytest.mark.parametrize("eps", [0.3, 2.0, 300.0])
def test_a_measure_against_itself_takes_a_few_symmetric_steps(eps, penalty):
    given, kernel = 30 * measures(2, 4, 9, 11), se2cuda.GibbsKernel(eps, METRIC)
    with tracing() as trace:
        found = se2cuda.sinkhorn(given, given.clone(), kernel, tol=1e-8, marginal_penalty=penalty)
    assert not any(entry.levels for entry in trace) and found.n_iter <= 20
    for f, g in (found.potential_a, found.potential_b), (found.potential_b, found.potential_a):
        marginal = given * (f / eps + dense.log_apply(kernel, given.log() + g / eps)).exp()
        assert l1(marginal, given * (-f / (penalty or math.inf)).exp()) < 1e-8 * given.sum()


@pytest.mark.parametrize("mass", [1e-30, 1e15])
def test_and_so_does_one_of_any_mass_under_a_penalty(mass):
    given = mass * measures(4, 9, 11)
    found = se2cuda.sinkhorn(given, given, KERNEL, marginal_penalty=5.0, tol=1e-8)
    plan = dense.log_apply(KERNEL, given.log() + found.potential_b / 2) + found.potential_a / 2
    assert (
        found.converged and l1(given * plan.exp(), found.marginal_a) < 1e-6 * found.marginal_a.sum()
    )


@pytest.mark.parametrize("max_iter", [1, 2, 30])
def test_symmetric_steps_count_towards_max_iter(max_iter):
    given = measures(4, 9, 11).float()
    with pytest.warns(se2cuda.ConvergenceWarning):
        assert se2cuda.sinkhorn(given, given, KERNEL, tol=0, max_iter=max_iter).n_iter == max_iter


def test_equal_measures_have_no_divergence_whatever_else_is_in_the_batch():
    a = measures(3, 4, 9, 11).float().requires_grad_()
    found = se2cuda.sinkhorn_divergence(a, a.detach()[[0, 2, 1]], KERNEL)
    found.sum().backward()
    assert found[0] == 0 and not a.grad[0].any() and (found[1:] > 0).all() and a.grad[1].any()
