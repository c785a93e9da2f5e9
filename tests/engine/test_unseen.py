"""A solve in a captured graph, which makes all of its choices on the device."""

from unittest import mock

import pytest
import torch
from basics import METRIC, digits, l1, lifted, normalised

import se2cuda
from se2cuda.backends.reference import ReferenceBackend

KERNEL = se2cuda.GibbsKernel(2.0, METRIC)


def unseen(solve, max_iter):
    with mock.patch("se2cuda._inputs.capturing_on", lambda _: True):
        return solve(tol=0, max_iter=max_iter)


def near_and_far():
    """Return two pairs [2, 2, 8, 12, 48]. The moves of the second are too long for any stencil."""
    pairs = torch.zeros(2, 2, 8, 12, 48)
    for pair, shift in zip(pairs, (3, 36), strict=True):
        pair[0, ..., 2:9], pair[1, ..., 2 + shift : 9 + shift] = torch.rand(2, 8, 12, 7) + 0.2
    return normalised(pairs)


SOLVES = {
    "barycenter": lambda m, **o: se2cuda.barycenter(m, KERNEL, **o).measure,
    "unbalanced": lambda m, **o: se2cuda.barycenter(m, KERNEL, marginal_penalty=2e3, **o).measure,
    "transport": lambda m, **o: se2cuda.sinkhorn(*m.unbind(1), KERNEL, **o).value.log(),
    "penalised": lambda m, **o: (
        se2cuda.sinkhorn(*m.unbind(1), KERNEL, marginal_penalty=2e3, **o).marginal_b
    ),
    "divergence": lambda m, **o: se2cuda.sinkhorn_divergence(*m.unbind(1), KERNEL, **o).log(),
}


@pytest.mark.parametrize("name", SOLVES)
def test_near_and_far_problems_of_one_batch_both_end_right(name):
    given, solve = near_and_far(), SOLVES[name]
    found = unseen(lambda **options: solve(given, **options), 30)
    assert l1(found, solve(given.double(), tol=1e-7)) < 1e-3


def test_a_stencil_that_cannot_hold_the_plan_costs_time_and_not_the_answer():
    def wrongly(self, holds):
        route(self, lambda depth: torch.ones_like(holds(depth)))

    given, route = near_and_far(), se2cuda.kernels.truncation.Truncated.route
    with mock.patch("se2cuda.kernels.truncation.Truncated.route", wrongly):
        found = unseen(lambda **options: SOLVES["barycenter"](given, **options), 400)
    assert l1(found, SOLVES["barycenter"](given.double(), tol=1e-7)) < 1e-3


@pytest.mark.parametrize("count", [1, 2, 3, 4, 5, 6, 9])
def test_it_takes_as_many_evaluations_as_it_is_told(count):
    found = unseen(lambda **o: se2cuda.barycenter(near_and_far(), KERNEL, **o), count)
    assert found.n_iter == count and found.residual.max() < 1


def test_digits_need_about_as_few_iterations_as_outside_a_graph():
    threes, eights = lifted(digits(3, 3)), lifted(digits(8, 3))
    found = unseen(lambda **o: se2cuda.sinkhorn(threes, eights, KERNEL, **o), 16)
    assert found.residual.max() < 1e-3


def test_a_problem_that_is_done_is_convolved_no_more():
    def counted(self, field, cost, depth, pruning):
        summed.append(1 if pruning.resting is None else 1 - pruning.resting.item())
        return log_apply(self, field, cost, depth, pruning)

    given, log_apply, totals = lifted(digits(2, 2)[:, ::3, ::3], 4), ReferenceBackend.log_apply, []
    kernel = se2cuda.GibbsKernel(2.0, METRIC, backend="reference")
    for count in (60, 240):
        summed = []
        # With no queue, every step comes to the backend, with its flags as they are then.
        with (
            mock.patch.object(ReferenceBackend, "log_apply", counted),
            mock.patch("se2cuda.backends.recording.CELLS_AT_ONCE_ON_A_CPU", given.numel() - 1),
        ):
            unseen(lambda **options: se2cuda.barycenter(given, kernel, **options), count)
        totals.append(sum(summed))
    assert 0 < totals[1] < 1.2 * totals[0]
