"""Each short cut is taken where it should be, and left where it fails, as the trace tells."""

import logging
import math

import dense
import pytest
import torch
from basics import METRIC, digits, l1, lifted, normalised
from samples import blobs, diracs, measures, tracing
from se2cuda.solvers.engine import parameters
from se2cuda.solvers.engine.policy import Method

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
    """In the order in which they were first taken."""
    return list(dict.fromkeys(name for cycle in trace for name in cycle.kernels))


def test_the_trace_is_logged_at_debug_and_only_there(caplog):
    given = measures(2, 4, 6, 7)
    with caplog.at_level(logging.INFO, "se2cuda.solvers"):
        se2cuda.barycenter(given, KERNEL)
    assert not caplog.records
    with caplog.at_level(logging.DEBUG, "se2cuda.solvers"):
        result = se2cuda.barycenter(given, KERNEL)
    assert f"iteration {result.n_iter}, error {result.residual:.2e}" in caplog.messages[-1]


def test_near_measures_need_only_the_first_stencil():
    trace = solved(measures(2, 4, 6, 7))
    assert len(kernels(trace)) == 1 and "depth" in kernels(trace)[0] and trace[-1].certified


def test_the_stencil_deepens_as_the_plan_spreads(one_grid):
    assert len(kernels(solved(blobs(10, 19, dtype=torch.float64)))) > 1


def test_cells_out_of_reach_leave_the_stencils_at_once():
    with tracing() as trace:
        assert se2cuda.barycenter(diracs((4, 5, 30), (0, 0, 0), (1, 4, 29)), KERNEL).converged
    assert kernels(trace) == ["pruned"] and trace[-1].n_iter < 8


def test_a_stencil_that_is_too_short_cannot_end_a_solve(monkeypatch):
    monkeypatch.setattr(parameters, "DEPTH_STEP", -6.0)
    monkeypatch.setattr(parameters, "STENCILS", 1)
    monkeypatch.setattr(parameters, "SHARE_OF_TOL", 1e9)
    trace = solved(measures(2, 4, 6, 7), tol=1e-4)
    assert kernels(trace)[0] == "depth 3" and trace[-1].kernels == ("whole",)


def test_a_move_that_the_next_stencil_cannot_see_either():
    """A quarter turn costs 37 eps, so under the first two stencils the scalings drift for ever."""
    trace = solved(measures(2, 4, 5, 6), se2cuda.GibbsKernel(0.6, METRIC, spacing=0.5))
    assert trace[-1].n_iter < 300


def test_one_member_out_of_reach_does_not_slow_the_many(monkeypatch):
    monkeypatch.setattr(parameters, "CALL_WORK", 0)
    given = torch.cat([measures(11, 1, 2, 16), diracs((1, 2, 16), (0, 0, 0), dtype=torch.float64)])
    weights = torch.tensor([1.0] * 11 + [1e-3], dtype=torch.float64)
    with tracing() as trace:
        result = se2cuda.barycenter(given, KERNEL, weights, tol=1e-4)
    assert "depth" in trace[1].kernels[0] and trace[1].kernels[-1] == "pruned"
    assert l1(result.measure, dense.barycenter(KERNEL, given, weights / weights.sum())) < 1e-3


def test_in_a_batch_each_problem_has_its_own_method_and_leaves_when_solved(one_grid):
    (a, far), near = blobs(32), blobs(0.1)[1]
    with tracing() as trace:
        result = se2cuda.sinkhorn(a, torch.stack([near, far]), KERNEL)
    alone = [se2cuda.sinkhorn(a, b, KERNEL) for b in (near, far)]
    assert trace[0].shape[0] == 2 and trace[-1].shape[0] == 1
    torch.testing.assert_close(
        result.value, torch.stack([one.value for one in alone]), rtol=1e-4, atol=1e-3
    )


def test_the_fold_is_taken_only_for_exact_repeats():
    given = normalised(measures(2, 3, 5, 6).repeat(1, 2, 1, 1))
    nudged = given.clone()
    nudged[1, 4, 2, 2] += 1e-15
    for inputs, slices in ((given, 3), (nudged, 6)):
        assert {cycle.shape[2] for cycle in solved(inputs, tol=1e-9)} == {slices}


def test_over_relaxation_saves_most_iterations(monkeypatch, one_grid):
    monkeypatch.setattr(parameters, "PATIENCE", math.inf)
    given = lifted(digits(7, 2), 8)
    with tracing() as trace:
        relaxed = se2cuda.barycenter(given, KERNEL, tol=1e-4)
    assert max(cycle.omega for cycle in trace) > 1.5
    monkeypatch.setattr(parameters, "DAMPING", (0, 0))
    plain = se2cuda.barycenter(given, KERNEL, tol=1e-4)
    assert 2 * relaxed.n_iter < plain.n_iter and l1(relaxed.measure, plain.measure) < 1e-3


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_an_omega_that_diverges_is_given_up_and_not_blamed_on_rounding(monkeypatch, dtype):
    monkeypatch.setattr(parameters, "DAMPING", (400, 400))  # omega is over 2 at every length
    trace = solved(measures(2, 1, 6, 7, dtype=dtype), tol=1e-5)
    assert max(cycle.omega for cycle in trace) > 2 and trace[-1].method >= Method.QUASI_NEWTON


@pytest.mark.parametrize("members", [2, 130], ids=["with a history", "with no room for one"])
def test_the_methods_come_in_order_and_the_last_takes_no_short_cut(
    monkeypatch, always_multigrid, members
):
    monkeypatch.setattr(parameters, "PROGRESS", 1e300)  # the guard is never satisfied
    monkeypatch.setattr(parameters, "QUASI_NEWTON_PATIENCE", 2)
    monkeypatch.setattr("se2cuda.solvers.engine.memory.fields_at_once", lambda *_: 4)
    monkeypatch.setattr(parameters, "PATIENCE", 2)
    given = normalised(
        blobs(9, 16)[torch.arange(members) % 2] * (1 + torch.rand(members, 1, 5, 16))
    )
    fine = [cycle for cycle in solved(given, tol=1e-6) if cycle.shape[-1] == 16]
    methods = [cycle.method for cycle in fine]
    assert methods == sorted(methods) and set(methods) == set(Method) - {Method.SYMMETRIC}
    last = [cycle for cycle in fine if cycle.method is Method.SAFE]
    assert {(c.kernels, c.dtype, c.corrected) for c in last} == {(("whole",), torch.float64, False)}
    assert (max(cycle.omega for cycle in last) > 1) == (members > 2)


def test_debiasing_does_not_swing():
    """At an omega near 2, the residual of this pair stays about 0.1 for good."""
    given = normalised(torch.nn.functional.interpolate(digits(5, 2)[:, None], 96))
    assert se2cuda.barycenter(given, se2cuda.GibbsKernel(2.0), debias=True, max_iter=1000).converged


def test_float32_is_widened_when_the_scalings_outgrow_it():
    trace = solved(blobs(32), tol=2e-6)
    assert (trace[0].dtype, trace[-1].dtype) == (torch.float32, torch.float64)
    result = se2cuda.sinkhorn(*blobs(32), KERNEL, tol=1e-6)
    assert result.converged and result.value.dtype == result.residual.dtype == torch.float32


def test_float32_is_kept_where_it_will_do():
    assert {cycle.dtype for cycle in solved(blobs(6))} == {torch.float32}


def test_only_the_problems_that_need_it_are_widened():
    given = torch.stack([blobs(0), blobs(32), blobs(0)])
    with tracing() as trace:
        assert se2cuda.barycenter(given, KERNEL, tol=1e-5).converged.all()
    assert {cycle.shape[0] for cycle in trace if cycle.dtype == torch.float64} == {1}


@pytest.mark.parametrize(("dtype", "floor"), [(torch.float32, 2e-7), (torch.float64, 1e-12)])
def test_rounding_is_blamed_only_at_what_the_type_can_hold(dtype, floor):
    with pytest.warns(se2cuda.ConvergenceWarning, match=f"rounding in {dtype}"):
        result = se2cuda.barycenter(blobs(32, dtype=dtype), KERNEL, tol=1e-20)
    assert result.residual < floor and result.n_iter < 3000


def test_a_stiff_kernel_is_reached_by_eps_scaling():
    with tracing() as trace:
        assert se2cuda.barycenter(blobs(9, 16), se2cuda.GibbsKernel(0.001)).converged
    stages = [cycle.eps for cycle in trace if cycle.method is Method.SAFE]
    assert stages == sorted(stages, reverse=True) and stages[0] > 1 and stages[-1] == 0.001


@pytest.mark.parametrize("at_once", [1, 2, 7])
def test_chunks_and_groups_do_not_change_the_answer(monkeypatch, always_multigrid, at_once):
    given, weights = measures(3, 3, 4, 5, 6), torch.rand(3, 3)
    whole = se2cuda.barycenter(given, KERNEL, weights, tol=1e-10).measure
    for module in ("engine.problem", "job"):
        monkeypatch.setattr(f"se2cuda.solvers.{module}.fields_at_once", lambda *_: at_once)
    assert l1(se2cuda.barycenter(given, KERNEL, weights, tol=1e-10).measure, whole) < 1e-8


@pytest.mark.parametrize("width", [6, 200])
@pytest.mark.parametrize("max_iter", [1, 2, 3, 4, 9, 300])
def test_zero_tolerance_runs_every_iteration(width, max_iter):
    given = measures(2, 4, 5, width).float()
    with pytest.warns(se2cuda.ConvergenceWarning, match=f"={max_iter} "), tracing() as trace:
        result = se2cuda.barycenter(given, KERNEL, tol=0, max_iter=max_iter)
    steps = sum(cycle.iterations for cycle in trace if cycle.shape[-1] == width)
    # Audits and corrections take their share.
    assert result.n_iter == max_iter and max_iter / 2 <= steps <= max_iter
    assert result.residual < 1e-5 or max_iter < 300


def test_zero_tolerance_never_starts_anew_from_the_floor():
    for seed in range(12):
        torch.manual_seed(seed)
        with pytest.warns(se2cuda.ConvergenceWarning), tracing() as trace:
            result = se2cuda.barycenter(measures(2, 4, 5, 6).float(), KERNEL, tol=0, max_iter=400)
        assert result.residual < 1e-5 and {cycle.eps for cycle in trace} == {KERNEL.eps}


@pytest.mark.parametrize("penalty", [None, 5.0])
@pytest.mark.parametrize("eps", [0.3, 2.0, 300.0])
def test_a_measure_against_itself_takes_a_few_symmetric_steps(eps, penalty):
    given, kernel = 30 * measures(2, 4, 9, 11), se2cuda.GibbsKernel(eps, METRIC)
    with tracing() as trace:
        found = se2cuda.sinkhorn(given, given.clone(), kernel, tol=1e-8, marginal_penalty=penalty)
    assert trace[0].method is Method.SYMMETRIC and trace[-1].certified and found.n_iter <= 12
    for f, g in (found.potential_a, found.potential_b), (found.potential_b, found.potential_a):
        marginal = given * (f / eps + dense.log_apply(kernel, given.log() + g / eps)).exp()
        assert l1(marginal, given * (-f / (penalty or math.inf)).exp()) < 1e-8 * given.sum()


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
