"""Forces each short cut of the scaling loop, and holds the residual against the dense kernel."""

import math
import warnings
from dataclasses import dataclass

import dense
import pytest
import torch
from samples import METRIC, blobs, digits, diracs, l1, lifted, measures, normalised

import se2cuda
from se2cuda.backends import recording
from se2cuda.solvers.engine import half_steps, parameters, state
from se2cuda.solvers.engine.relaxation import Relaxation

KERNEL = se2cuda.GibbsKernel(2.0, METRIC)


@dataclass
class Step:
    depths: list  # of each plan
    omega: float
    form: object
    log_u: torch.Tensor
    log_v: torch.Tensor

    @property
    def depth(self):
        return max(self.depths)


@pytest.fixture
def steps(monkeypatch):
    """A record of each half step, on any level, with the scalings that it found."""
    record, step = [], half_steps._step

    def recorded(plans, half_step, rungs):
        depths = [plans.truncation.depths[rung] for rung in rungs.ravel()]
        before = plans.log_u.clone(), plans.log_v.clone()
        omega = plans.numbers(half_step.omega).max().item()
        record.append(Step(depths, omega, plans.operator.form, *before))
        return step(plans, half_step, rungs)

    monkeypatch.setattr(half_steps, "_step", recorded)
    monkeypatch.setattr(half_steps, "_recorded", lambda *_: [])
    return record


@pytest.fixture
def one_grid(monkeypatch):
    monkeypatch.setattr(parameters, "COARSEST_SIDE", math.inf)


def solve_and_check(steps, given, kernel, tol=1e-3, **options):
    """The last half step saw the returned plan; its dense marginals must bear out the residual."""
    result = se2cuda.barycenter(given, kernel, tol=tol, **options)
    last = steps[-1]
    assert min(last.depths) == math.inf and last.omega == 1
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
    assert sum(step.depth == math.inf for step in steps) == 1


def test_the_stencil_deepens_as_the_plan_spreads(steps):
    assert solve_and_check(steps, blobs(10, 19, dtype=torch.float64), KERNEL).converged
    assert len(depths(steps)) > 2 and steps[-3].depth < math.inf


def test_beyond_all_stencils(steps, one_grid):
    assert solve_and_check(steps, blobs(32, dtype=torch.float64), KERNEL).converged
    assert steps[4].depth < steps[-3].depth == math.inf


def test_cells_out_of_reach_go_straight_to_the_whole_kernel(steps):
    assert solve_and_check(steps, diracs((4, 5, 30), (0, 0, 0), (1, 4, 29)), KERNEL).converged
    assert len(depths(steps)) == 2 and len(steps) < 10


def test_scalings_out_of_range_go_to_the_whole_kernel(steps, monkeypatch, one_grid):
    monkeypatch.setattr(parameters, "STENCIL_DEPTHS", (1e4,))  # reach is no limit
    assert solve_and_check(steps, blobs(32), KERNEL).converged
    assert 1e4 < steps[4].depth < math.inf and steps[-3].depth == math.inf


def test_a_stencil_that_is_never_audited_is_caught_at_the_end(steps, monkeypatch):
    monkeypatch.setattr(parameters, "STENCIL_DEPTHS", (4.1 + math.log(1e-4),))
    monkeypatch.setattr(
        "se2cuda.solvers.engine.course.Course.__init__.__defaults__", (math.inf, 1.0, False)
    )
    assert solve_and_check(steps, measures(2, 4, 6, 7), KERNEL, tol=1e-4).converged
    assert sum(step.depth == math.inf for step in steps) > 2


def test_a_move_that_the_next_stencil_cannot_see_either(steps):
    """A quarter turn costs 37 eps, so under the first two stencils the scalings drift for ever."""
    kernel = se2cuda.GibbsKernel(0.6, METRIC, spacing=0.5)
    assert solve_and_check(steps, measures(2, 4, 5, 6), kernel).converged
    assert all(step.depth > 37 for step in steps[100:])  # from the audit of iteration 48


def test_one_member_out_of_reach_does_not_slow_the_many(steps, monkeypatch):
    monkeypatch.setattr(parameters, "CELLS_ON_ONE_STENCIL", 0)
    given = torch.cat([measures(11, 1, 2, 16), diracs((1, 2, 16), (0, 0, 0), dtype=torch.float64)])
    weights = torch.tensor([1.0] * 11 + [1e-3], dtype=torch.float64)
    result = se2cuda.barycenter(given, KERNEL, weights, tol=1e-4)
    assert [depth == math.inf for depth in steps[-3].depths] == [False] * 11 + [True]
    assert l1(result.measure, dense.barycenter(KERNEL, given, weights / weights.sum())) < 1e-3


def test_in_a_batch_each_problem_has_its_own_kernel_and_leaves_when_solved(steps, one_grid):
    (a, far), near = blobs(32), blobs(1)[1]
    result = se2cuda.sinkhorn(a, torch.stack([near, far]), KERNEL)
    together = [step for step in steps if len(step.depths) == 2]
    alone = [se2cuda.sinkhorn(a, b, KERNEL) for b in (near, far)]
    assert len(together) <= 2 * alone[0].n_iter + 4 < 2 * result.n_iter
    assert any(step.depths[0] < step.depths[1] for step in together)
    torch.testing.assert_close(result.value, torch.stack([one.value for one in alone]))


def test_the_residual_of_a_short_solve_is_true(steps):
    with pytest.warns(se2cuda.ConvergenceWarning, match="max_iter=20"):
        assert not solve_and_check(steps, blobs(32), KERNEL, max_iter=20).converged


@pytest.mark.parametrize("max_iter", [6, 8, 10_000])
def test_the_residual_after_corrections_is_true(steps, always_multigrid, max_iter):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = solve_and_check(steps, blobs(50, 71), KERNEL, max_iter=max_iter)
    assert {step.log_v.shape[-1] for step in steps} == {71, 36, 18, 9, 5, 3}
    assert result.n_iter == max_iter or result.converged


def test_the_fold_is_taken_only_for_exact_repeats(steps):
    given = normalised(measures(2, 3, 5, 6).repeat(1, 2, 1, 1))
    nudged = given.clone()
    nudged[1, 4, 2, 2] += 1e-15
    for inputs, slices in ((given, 3), (nudged, 6)):
        result = solve_and_check(steps, inputs, KERNEL, tol=1e-9)
        assert steps[-1].log_u.shape[2] == slices
        assert l1(result.measure, dense.barycenter(KERNEL, given, [0.5, 0.5])) < 1e-7


def test_over_relaxation_saves_most_iterations(steps, monkeypatch, one_grid):
    given = lifted(digits(7, 2), 8)
    relaxed = se2cuda.barycenter(given, KERNEL, tol=1e-4)
    assert max(step.omega for step in steps) > 1.5
    monkeypatch.setattr(Relaxation, "omega", 1.0)
    plain = se2cuda.barycenter(given, KERNEL, tol=1e-4)
    assert 3 * relaxed.n_iter < plain.n_iter and l1(relaxed.measure, plain.measure) < 1e-3


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_an_omega_that_diverges_is_given_up_and_not_blamed_on_rounding(steps, monkeypatch, dtype):
    monkeypatch.setattr(parameters, "DAMPING", (400, 400))  # omega is over 2 at every length
    given = measures(2, 1, 6, 7, dtype=dtype)
    assert solve_and_check(steps, given, KERNEL, tol=1e-5).converged
    assert max(step.omega for step in steps) > 2 and {step.omega for step in steps[-12:]} == {1}


def test_a_swinging_error_loses_its_corrections_and_ends_in_plain_steps():
    control = Relaxation(math.inf, corrected=True)
    for error in [1.0] * 4 + [2.0**k for k in range(1, 12)]:
        control.position = control.length
        control.observe(error)
    assert not control.corrected and control.omega == 1


def test_debiasing_does_not_swing():
    """At an omega near 2, the residual of this pair stays about 0.1 for good."""
    given = normalised(torch.nn.functional.interpolate(digits(5, 2)[:, None], 96))
    assert se2cuda.barycenter(given, se2cuda.GibbsKernel(2.0), debias=True, max_iter=600).converged


def test_float32_is_promoted_when_the_scalings_outgrow_it(steps):
    result = solve_and_check(steps, blobs(32), KERNEL, tol=2e-6)
    assert result.converged and result.measure.dtype == result.residual.dtype == torch.float32
    assert (steps[0].log_u.dtype, steps[-1].log_u.dtype) == (torch.float32, torch.float64)


def test_float32_is_kept_where_it_will_do(steps):
    assert solve_and_check(steps, blobs(32), KERNEL).converged
    assert steps[-1].log_u.dtype == torch.float32


def test_sinkhorn_is_promoted_at_the_finest_tolerance_too():
    assert se2cuda.sinkhorn(*blobs(32), KERNEL, tol=1e-6).converged


@pytest.mark.parametrize(("dtype", "floor"), [(torch.float32, 2e-7), (torch.float64, 1e-12)])
def test_rounding_is_blamed_only_at_what_the_type_can_hold(dtype, floor):
    with pytest.warns(se2cuda.ConvergenceWarning, match=f"rounding in {dtype}"):
        result = se2cuda.barycenter(blobs(32, dtype=dtype), KERNEL, tol=1e-20)
    assert result.residual < floor and result.n_iter < 3000


def test_a_stiff_kernel_is_reached_through_softer_ones(steps):
    kernel = se2cuda.GibbsKernel(0.01)
    assert solve_and_check(steps, blobs(9, 16), kernel).converged
    assert steps[0].form.along == 1 and steps[-1].form == kernel._form


@pytest.mark.parametrize("at_once", [1, 2, 7])
def test_chunks_and_groups_do_not_change_the_answer(monkeypatch, always_multigrid, at_once):
    given, weights = measures(3, 3, 4, 5, 6), torch.rand(3, 3)
    whole = se2cuda.barycenter(given, KERNEL, weights, tol=1e-10).measure
    for module in (state, se2cuda.solvers.job):
        monkeypatch.setattr(module, "fields_at_once", lambda *_: at_once)
    assert l1(se2cuda.barycenter(given, KERNEL, weights, tol=1e-10).measure, whole) < 1e-8


@pytest.mark.parametrize("width", [6, 200])
def test_zero_tolerance_runs_every_iteration(monkeypatch, width):
    widths, run = [], half_steps.run

    def counted(plans, steps, *rungs):
        widths.extend(plans.size[1] for step in steps if not step.of_u)
        return run(plans, steps, *rungs)

    for module in ("iteration", "multigrid"):
        monkeypatch.setattr(f"se2cuda.solvers.engine.{module}.run", counted)
    with pytest.warns(se2cuda.ConvergenceWarning, match="max_iter=300"):
        result = se2cuda.barycenter(measures(2, 4, 5, width).float(), KERNEL, tol=0, max_iter=300)
    assert result.n_iter == widths.count(width) == 300 and result.residual < 1e-5
    assert (len(widths) > 300) == (width == 200)


@pytest.mark.parametrize(
    "kernel", [KERNEL, se2cuda.GibbsKernel(200.0, (1, 1.5, 40))], ids=["narrow", "wide"]
)
def test_a_replayed_run_has_the_bits_of_single_steps(monkeypatch, always_multigrid, kernel):
    given, replays, replay = measures(3, 2, 4, 33, 40).float(), [], recording.replay

    def results():
        found = se2cuda.barycenter(given, kernel, tol=1e-5), se2cuda.sinkhorn(*given[0], kernel)
        return found[0].measure, found[1].potential_a

    monkeypatch.setattr(recording, "replay", lambda r, d: replays.append(len(r)) or replay(r, d))
    replayed = results()
    assert max(replays) >= (6 if kernel is KERNEL else 2)
    monkeypatch.setattr(half_steps, "_recorded", lambda *_: [])
    assert all(map(torch.equal, replayed, results()))


def test_only_the_problems_that_need_it_are_promoted(steps):
    given = torch.stack([blobs(1), blobs(32), blobs(0.5)])
    assert se2cuda.barycenter(given, KERNEL, tol=1e-5).converged.all()
    assert {len(step.log_u) for step in steps if step.log_u.dtype == torch.float64} == {1}
