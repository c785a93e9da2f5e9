"""Forces each switch between routes, and holds the residual against the dense kernel."""

import math
import warnings

import dense
import pytest
import torch
from samples import METRIC, blobs, digits, diracs, l1, lifted, measures, normalised

import se2cuda
from se2cuda.solvers.engine import relaxation, routes
from se2cuda.solvers.engine import state as plans
from se2cuda.solvers.engine.state import Plans

KERNEL = se2cuda.GibbsKernel(2.0, METRIC)


@pytest.fixture
def steps(monkeypatch):
    """A record of each half step that the solver takes."""
    record, step = [], Plans.step

    def recorded(self, side, depth, omega):
        before = self.log_u.clone(), self.log_v.clone()
        record.append(Step(self, depth, omega.max().item(), *before))
        return step(self, side, depth, omega)

    monkeypatch.setattr(Plans, "step", recorded)
    return record


class Step:
    def __init__(self, state, depth, omega, log_u, log_v):
        self.depth, self.omega, self.log_u, self.log_v = depth, omega, log_u, log_v
        self.form = state.operator.form


def solve_and_check(steps, given, kernel, tol=1e-3, **options):
    """The last half step saw the returned plan; its dense marginals must bear out the residual."""
    result = se2cuda.barycenter(given, kernel, tol=tol, **options)
    last = steps[-1]
    assert last.depth == math.inf and last.omega == 1
    copies = given.shape[1] // last.log_u.shape[2]
    log_u, log_v = (log[0].double().repeat(1, copies, 1, 1) for log in (last.log_u, last.log_v))
    first = (log_u + dense.log_apply(kernel, log_v)).exp() / copies
    second = (log_v + dense.log_apply(kernel, log_u)).exp() / copies
    centre = result.measure * second.sum() / len(given)
    residual = (l1(first, given) + l1(second, centre.expand_as(second))) / len(given)
    assert residual == pytest.approx(result.residual.item(), rel=0.01, abs=tol / 10)
    return result


def depths(steps):
    return sorted({step.depth for step in steps})


def test_near_measures_need_only_the_first_stencil(steps):
    assert solve_and_check(steps, measures(2, 4, 6, 7), KERNEL).converged
    assert len(depths(steps)) == 2
    assert sum(step.depth == math.inf for step in steps) == 2


def test_the_stencil_deepens_as_the_plan_spreads(steps):
    assert solve_and_check(steps, blobs(10, 19, dtype=torch.float64), KERNEL).converged
    assert len(depths(steps)) > 2 and steps[-3].depth < math.inf


def test_beyond_all_stencils(steps):
    assert solve_and_check(steps, blobs(32, dtype=torch.float64), KERNEL).converged
    assert len(depths(steps)) > 2 and steps[-3].depth == math.inf


def test_cells_out_of_reach_go_straight_to_the_whole_kernel(steps):
    assert solve_and_check(steps, diracs((4, 5, 30), (0, 0, 0), (1, 4, 29)), KERNEL).converged
    assert len(depths(steps)) == 2 and len(steps) < 10


def test_scalings_out_of_range_go_to_the_whole_kernel(steps, monkeypatch):
    monkeypatch.setattr(routes, "stencil_depths", lambda *_: [1e4])  # reach is no limit
    assert solve_and_check(steps, blobs(32), KERNEL).converged
    assert steps[4].depth == 1e4 and steps[-3].depth == math.inf


def test_a_stencil_that_passes_its_audits_is_caught_at_the_end(steps, monkeypatch):
    monkeypatch.setattr(routes, "stencil_depths", lambda *_: [4.1])
    monkeypatch.setattr(routes.Route, "_audit", lambda *_: None)
    assert solve_and_check(steps, measures(2, 4, 6, 7), KERNEL, tol=1e-4).converged
    assert sum(step.depth == math.inf for step in steps) > 2


def test_the_residual_of_a_short_solve_is_true(steps):
    with pytest.warns(se2cuda.ConvergenceWarning):
        assert not solve_and_check(steps, blobs(32), KERNEL, max_iter=20).converged


def test_the_fold_is_taken_only_for_exact_repeats(steps):
    given = normalised(measures(2, 3, 5, 6).repeat(1, 2, 1, 1))
    nudged = given.clone()
    nudged[1, 4, 2, 2] += 1e-15
    for inputs, slices in ((given, 3), (nudged, 6)):
        result = solve_and_check(steps, inputs, KERNEL, tol=1e-9)
        assert steps[-1].log_u.shape[2] == slices
        assert l1(result.measure, dense.barycenter(KERNEL, given, [0.5, 0.5])) < 1e-7


def test_over_relaxation_saves_most_iterations(steps, monkeypatch):
    given = lifted(digits(7, 2), 8)
    relaxed = se2cuda.barycenter(given, KERNEL, tol=1e-4)
    assert max(step.omega for step in steps) > 1.5
    monkeypatch.setattr(relaxation.Relaxation, "observe", lambda *_: None)
    plain = se2cuda.barycenter(given, KERNEL, tol=1e-4)
    assert 3 * relaxed.n_iter < plain.n_iter and l1(relaxed.measure, plain.measure) < 1e-3


def test_the_safeguard_recovers_from_too_large_an_omega(steps, monkeypatch):
    start = relaxation.Relaxation.__init__

    def reckless(self):
        start(self)
        self.omega = 1.98

    monkeypatch.setattr(relaxation.Relaxation, "__init__", reckless)
    assert solve_and_check(steps, measures(2, 4, 6, 7), KERNEL, tol=1e-9).converged
    assert steps[-3].omega < 1.975


def test_a_swinging_error_ends_in_plain_steps():
    control = relaxation.Relaxation()
    control.omega = 1.9
    for iteration in range(1, 200):
        control.observe(iteration, 1.1**iteration)
    assert control.omega == 1


def test_float32_widens_when_the_scalings_outgrow_it(steps):
    result = solve_and_check(steps, blobs(32), KERNEL, tol=2e-6)
    assert result.converged and result.measure.dtype == result.residual.dtype == torch.float32
    assert (steps[0].log_u.dtype, steps[-1].log_u.dtype) == (torch.float32, torch.float64)


def test_a_stiff_kernel_is_reached_through_softer_ones(steps):
    kernel = se2cuda.GibbsKernel(0.01)
    assert solve_and_check(steps, blobs(9, 16), kernel).converged
    assert steps[0].form.along == 1 and steps[-1].form == kernel._form


@pytest.mark.parametrize("at_once", [1, 2, 7])
def test_chunks_and_groups_do_not_change_the_answer(monkeypatch, at_once):
    given, weights = measures(3, 3, 4, 5, 6), torch.rand(3, 3)
    whole = se2cuda.barycenter(given, KERNEL, weights, tol=1e-10).measure
    for module in (plans, se2cuda.solvers.job):
        monkeypatch.setattr(module, "fields_at_once", lambda *_: at_once)
    assert l1(se2cuda.barycenter(given, KERNEL, weights, tol=1e-10).measure, whole) < 1e-8


def test_zero_tolerance_runs_every_iteration(steps):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = se2cuda.barycenter(measures(2, 4, 5, 6).float(), KERNEL, tol=0, max_iter=300)
    assert result.n_iter == 300 and len(steps) == 601 and result.residual < 1e-5


def test_a_move_that_the_next_stencil_cannot_see_either(steps):
    """A quarter turn costs 37 eps, so under the first two stencils the scalings drift for ever."""
    result = solve_and_check(
        steps, measures(2, 4, 5, 6), se2cuda.GibbsKernel(0.6, METRIC, spacing=0.5)
    )
    assert result.converged and all(step.depth > 37 for step in steps[60:])


def test_one_member_out_of_reach_does_not_slow_the_many(steps, monkeypatch):
    monkeypatch.setattr(plans, "MANY_MEMBERS", 8)
    given = torch.cat([measures(11, 1, 2, 16), diracs((1, 2, 16), (0, 0, 0), dtype=torch.float64)])
    weights = torch.tensor([1.0] * 11 + [1e-3], dtype=torch.float64)
    result = se2cuda.barycenter(given, KERNEL, weights, tol=1e-4)
    assert steps[-3].depth < math.inf
    assert l1(result.measure, dense.barycenter(KERNEL, given, weights / weights.sum())) < 1e-3


def test_sinkhorn_widens_at_the_finest_tolerance_too():
    assert se2cuda.sinkhorn(*blobs(32), KERNEL, tol=1e-6).converged
