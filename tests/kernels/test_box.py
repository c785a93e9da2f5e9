"""A transport is solved on the box that holds its measures, with the answers of the whole map."""

import copy
import dataclasses
import math
import pickle

import pytest
import torch
from basics import METRIC
from samples import measures, tracing

import se2cuda

KERNEL, MAP = se2cuda.GibbsKernel(4.0, METRIC), (2, 50, 61)
FIELDS = "value value_haar value_linear potential_a potential_b marginal_a marginal_b displacement"


def placed(*corners):
    """A batch of pairs, each of which fills 7 x 9 cells from its corner."""
    a, b = torch.zeros(2, len(corners), *MAP, dtype=torch.float64)
    for k, (y, x) in enumerate(corners):
        a[k, :, y : y + 5, x : x + 6], b[k, :, y + 2 : y + 7, x + 3 : x + 9] = measures(2, 2, 5, 6)
    return a, b


def on_the_whole_map(solve, a, b):
    """Solve them beside a pair that fills the map, which leaves no box to the batch."""
    filled = torch.full((1, *MAP), 1 / math.prod(MAP), dtype=a.dtype)
    with tracing() as trace:
        found = solve(torch.cat([a, filled]), torch.cat([b, filled]))
    assert trace[-1].shape[-2:] == MAP[1:]
    return found


@pytest.mark.parametrize("penalty", [None, (9.0, None), 9.0])
@pytest.mark.parametrize("kernel", [KERNEL, se2cuda.GibbsKernel(2.0, p=1)], ids=["fused", "table"])
def test_every_result(kernel, penalty):
    (a, b), field = placed((0, 0), (43, 52), (20, 7)), torch.randn(MAP).double()

    def solve(a, b):
        return se2cuda.sinkhorn(a, b, kernel, marginal_penalty=penalty, tol=1e-11)

    with tracing() as trace:
        found = solve(a, b)
    exact = on_the_whole_map(solve, a, b)
    assert max(math.prod(entry.shape[-2:]) for entry in trace) <= 8 * 16
    for name in FIELDS.split():
        right = getattr(exact, name)[:3]
        torch.testing.assert_close(getattr(found, name), right, atol=1e-6, rtol=1e-6)
    torch.testing.assert_close(found.plan_operator.T @ field, (exact.plan_operator.T @ field)[:3])


@pytest.mark.parametrize("name", ["sinkhorn", "sinkhorn_divergence"])
def test_gradients_cover_the_map(name):
    ends = [x.requires_grad_() for x in placed((30, 9))]

    def gradients(a, b):
        found = getattr(se2cuda, name)(a, b, KERNEL, tol=1e-11)
        return torch.autograd.grad(getattr(found, "value", found)[0], ends)

    with tracing() as trace:
        found = gradients(*ends)
    assert max(entry.shape[-1] for entry in trace) <= 9
    torch.testing.assert_close(found, on_the_whole_map(gradients, *ends), atol=1e-6, rtol=1e-6)


def test_the_value_alone_needs_no_room_for_the_map(monkeypatch):
    a, b = (torch.nn.functional.pad(x, (0, 1000, 0, 1500)) for x in placed((30, 9)))
    monkeypatch.setattr("se2cuda._memory.available", lambda _: 4 * a.nbytes)
    result = se2cuda.sinkhorn(a, b, KERNEL)
    assert result.converged and result.value > 0
    with pytest.raises(MemoryError, match="the fields of this transport"):
        result.potential_a.sum()
    monkeypatch.undo()
    assert result.potential_a.isfinite().all()


@pytest.mark.parametrize(
    "keep", [lambda r: pickle.loads(pickle.dumps(r)), copy.copy, dataclasses.replace]
)
def test_a_result_is_whole_however_it_is_kept_and_whatever_becomes_of_its_input(keep):
    a, b = placed((30, 9))
    exact, found = (se2cuda.sinkhorn(a, b, KERNEL) for _ in range(2))
    potential = exact.potential_b
    assert se2cuda.sinkhorn(a, b, KERNEL, init=exact).n_iter <= 2
    a.zero_()
    assert torch.equal(keep(found).potential_b, potential)


@pytest.mark.parametrize(("fault", "message"), [(math.nan, "NaN"), (-1.0, "negative")])
def test_bad_input_far_from_the_mass_is_seen(fault, message):
    a, b = placed((0, 0))
    a[0, 1, 12, 40] = fault
    with pytest.raises(ValueError, match=message):
        se2cuda.sinkhorn(a, b, KERNEL)
