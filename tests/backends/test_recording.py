"""A step is one native call on buffers that last, and gives the bits of single launches."""

import pytest
import torch
from basics import METRIC
from samples import blobs, measures, no_earlier_solves, tracing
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
def test_recorded_steps_have_the_bits_of_single_launches(monkeypatch, name, kernel):
    with WatchesTheQueue():
        recorded = SOLVES[name](kernel)
    monkeypatch.setattr(recording.Recorder, "run", lambda _, __, work, *given: work(*given))
    with no_earlier_solves():
        assert torch.equal(recorded, SOLVES[name](kernel))


@pytest.mark.parametrize(("name", "kernel"), [case for case in CASES if case[0] != "debiased"])
def test_the_steps_between_two_reads_are_one_native_call(monkeypatch, name, kernel):
    """A start, a check or a change of the kernel may take more."""
    run, calls = CpuBackend.run, []
    with tracing() as trace:
        monkeypatch.setattr(CpuBackend, "run", lambda *a: calls.append(len(trace)) or run(*a))
        SOLVES[name](kernel)
    steady = [calls.count(k) for k in range(1, len(trace)) if trace[k][:6] == trace[k - 1][:6]]
    assert steady.count(1) >= 0.8 * len(steady) > 0
