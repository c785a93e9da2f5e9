"""A cycle is one native call on buffers that last, and gives the bits of single launches."""

import pytest
import torch
from basics import METRIC
from samples import blobs, measures, tracing
from se2cuda.solvers.engine import memory
from se2cuda.solvers.engine.policy import Method
from torch.utils._python_dispatch import TorchDispatchMode

import se2cuda
from se2cuda.backends import recording
from se2cuda.backends.cpu import CpuBackend

KERNEL = se2cuda.GibbsKernel(2.0, METRIC)
WIDE, TABLE = se2cuda.GibbsKernel(200.0, (1, 1.5, 40)), se2cuda.GibbsKernel(1.0, METRIC, p=1)
ENERGY = (
    se2cuda.Potential(torch.linspace(0, 2, 40)) + se2cuda.Entropy(0.1) + se2cuda.DensityCap(0.01)
)


def pairs():
    """Return problems that need stencils of different depths, and end at different times."""
    torch.manual_seed(0)
    near, far = measures(2, 4, 21, 40).float(), blobs(14)[:, :, :1].expand(2, 4, 21, 40) * 5 / 84
    return torch.stack([near, far, 0.9 * far + 0.1 * near])


def flow(kernel, energy):
    return se2cuda.jko_step(pairs()[:, 0], kernel, energy, tau=3.0).measure


SOLVES = {
    "barycenter": lambda k: se2cuda.barycenter(pairs(), k, tol=1e-4).measure,
    "debiased": lambda k: se2cuda.barycenter(pairs()[1], k, debias=True, tol=1e-2).measure,
    "unbalanced": lambda k: se2cuda.barycenter(pairs(), k, marginal_penalty=300.0).measure,
    "sinkhorn": lambda k: se2cuda.sinkhorn(*pairs().unbind(1), k).potential_a,
    "penalised": lambda k: se2cuda.sinkhorn(*pairs().unbind(1), k, marginal_penalty=300.0).value,
    "divergence": lambda k: se2cuda.sinkhorn_divergence(*pairs()[1], k),
    "porous flow": lambda k: flow(k, se2cuda.PorousMedium(2)),
    "summed flow": lambda k: flow(k, ENERGY),
}
CASES = [(name, KERNEL) for name in SOLVES] + [("barycenter", WIDE), ("barycenter", TABLE)]


class WatchesTheQueue(TorchDispatchMode):
    """Fails if torch computes on a tensor that a queued launch may still write."""

    def __torch_dispatch__(self, operation, _, arguments=(), keywords=None):
        queue = recording._thread.queue
        if queue and queue.launches and not operation.is_view and "new_" not in str(operation):
            held = torch.utils._pytree.tree_leaves([tensors for *_, tensors in queue.launches])
            queued = {x.untyped_storage().data_ptr() for x in held if torch.is_tensor(x)}
            given = {x.untyped_storage().data_ptr() for x in arguments if torch.is_tensor(x)}
            assert "empty" in str(operation) or not queued & given - {0}, operation
        return operation(*arguments, **keywords or {})


@pytest.mark.parametrize(("name", "kernel"), CASES)
def test_recorded_cycles_have_the_bits_of_single_launches(
    monkeypatch, always_multigrid, name, kernel
):
    with WatchesTheQueue():
        recorded = SOLVES[name](kernel)
    monkeypatch.setattr(recording.Recorder, "run", lambda _, __, work, *given: work(*given))
    assert torch.equal(recorded, SOLVES[name](kernel))


@pytest.mark.parametrize(("name", "kernel"), CASES)
def test_a_cycle_is_one_native_call(monkeypatch, always_multigrid, name, kernel):
    """It may have an audit before it, and a change of shape or method has a start."""
    run, calls = CpuBackend.run, []
    with tracing() as trace:
        monkeypatch.setattr(CpuBackend, "run", lambda *a: calls.append(len(trace)) or run(*a))
        SOLVES[name](kernel)
    steady = [
        calls.count(k)
        for k, cycle in enumerate(trace[1:], 1)
        if cycle[:5] == trace[k - 1][:5] and cycle.method <= Method.MULTIGRID
        if cycle.dtype == torch.float32
    ]
    assert steady.count(1) >= len(steady) / 2 > 0


@pytest.mark.parametrize(("name", "kernel"), CASES)
def test_recordings_hold_no_more_than_the_estimate_allows(
    monkeypatch, always_multigrid, name, kernel
):
    """However many steps are recorded, they share their fields."""
    run, held = recording.Recorder.run, {}

    def noting(recorder, *arguments):
        result = run(recorder, *arguments)
        launches = [launch for own, _ in recorder._recordings.values() for launch in own]
        tensors = torch.utils._pytree.tree_leaves([operands for *_, operands in launches])
        fields = (x for x in tensors if torch.is_tensor(x) and x.is_floating_point())
        sizes = {x.untyped_storage().data_ptr(): x.untyped_storage().nbytes() for x in fields}
        held[recorder._field_size] = max(sum(sizes.values()), held.get(recorder._field_size, 0))
        return result

    def outermost(recorder, *arguments):
        return (run if recording._thread.queue else noting)(recorder, *arguments)

    monkeypatch.setattr(recording.Recorder, "run", outermost)
    SOLVES[name](kernel)
    assert held[max(held)] <= 4 * max(held) * (memory.SCALINGS + memory.TEMPORARIES)
