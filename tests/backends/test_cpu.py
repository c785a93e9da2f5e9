"""What only the CPU backend promises: threads, forks, signals, and grids with a deep tree."""

import os
import signal
import threading

import dense
import pytest
import torch
from basics import METRIC, digits, lifted
from samples import DTYPES, assert_logs_agree, measures

import se2cuda

KERNEL = se2cuda.GibbsKernel(2.0, METRIC)
OTHER_ROUTES = [
    se2cuda.GibbsKernel(200.0, (1, 1.5, 40)),  # on a lattice
    se2cuda.GibbsKernel(60.0, (1, 5, 20)),  # sheared
    se2cuda.GibbsKernel(2.0, METRIC, distance="logarithmic"),
]


def everything(f):
    weights = torch.linspace(-1, 1, 27).view(3, 3, 3).requires_grad_()
    with torch.enable_grad():
        convolved = se2cuda.group_convolution(f, weights)
        (gradient,) = torch.autograd.grad(convolved, weights, f)
    return KERNEL.apply(f), KERNEL.log_apply(20 * f), convolved.detach(), gradient


@pytest.fixture
def threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.mark.filterwarnings("ignore::se2cuda.ConvergenceWarning")
def test_same_bits_for_any_thread_count(instruction_set, threads):
    f, given, results = torch.randn(3, 8, 45, 50), measures(3, 8, 45, 50), []
    for count in (1, 2, 2, 5):
        threads(count)
        others = [op(f) for kernel in OTHER_ROUTES for op in (kernel.apply, kernel.log_apply)]
        centre = se2cuda.barycenter(given, KERNEL, tol=0, max_iter=8).measure
        results.append([*everything(f), *others, centre])
    assert all(all(map(torch.equal, result, results[0])) for result in results)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("eps", [0.5, 2.0, 12.0])
def test_apply_on_rows_about_a_register_wide(instruction_set, dtype, eps):
    kernel = se2cuda.GibbsKernel(eps, METRIC)
    for width in range(7, 25):
        f = torch.rand(2, 3, 5, width, dtype=dtype) + 0.1
        exact = dense.apply(kernel, f.double())
        assert (kernel.apply(f) / exact - 1).abs().max() < 64 * torch.finfo(dtype).eps, width


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(("eps", "metric"), [(2.0, METRIC), (1.0, (1, 6, 2)), (300.0, (1, 3, 9))])
def test_log_apply_on_a_deep_tree(instruction_set, dtype, eps, metric):
    shape, kernel = (4, 70, 261), se2cuda.GibbsKernel(eps, metric)
    x, y, theta = dense.poses(shape)
    f = (90 * (x / 17).sin() * (y / 9).cos() + 0.3 * x + 4 * theta.cos()).to(dtype)
    f[(torch.rand(f.shape) < 0.4) | ((x > 90) & (x < 200))] = -torch.inf
    cells = torch.randperm(len(f))[:25]
    exact = (dense.log_kernel(kernel, shape, cells) + f[:, None]).logsumexp(0)
    assert_logs_agree(kernel.log_apply(f.view(shape)).flatten()[cells], exact, f)


@pytest.mark.parametrize(
    "kernel",
    [
        se2cuda.GibbsKernel(40.0, (1, 60, 3)),
        se2cuda.GibbsKernel(4.0, (1, 5, 3)),
        se2cuda.GibbsKernel(4.0, METRIC, distance="logarithmic"),
    ],
    ids=["term by term", "in double", "by table"],
)
def test_long_sums_do_not_drift(instruction_set, kernel):
    f = torch.rand(8, 12, 12)
    assert (kernel.log_apply(f) - dense.log_apply(kernel, f)).mean().abs() < 4e-7


def test_apply_across_bands(instruction_set):
    f, cells = torch.rand(4, 70, 261), torch.randperm(4 * 70 * 261)[:40]
    exact = f.flatten().double() @ dense.log_kernel(KERNEL, f.shape, cells).exp()
    torch.testing.assert_close(KERNEL.apply(f).flatten()[cells], exact.float(), rtol=2e-6, atol=0)


def in_worker(items):
    return everything(items[0])


@pytest.mark.filterwarnings("ignore:.*(fork|worker processes)")
def test_in_a_forked_dataloader_worker():
    fields = torch.randn(2, 8, 40, 40)
    expected = [everything(f) for f in fields]  # the parent's threads have run before the fork
    loader = torch.utils.data.DataLoader(
        fields, num_workers=2, collate_fn=in_worker, multiprocessing_context="fork", timeout=120
    )
    for found, wanted in zip(loader, expected, strict=True):
        assert all(map(torch.equal, found, wanted))


def test_calls_from_several_threads():
    f, results = torch.randn(8, 30, 30), []
    callers = [threading.Thread(target=lambda: results.append(everything(f))) for _ in range(4)]
    for caller in callers:
        caller.start()
    for caller in callers:
        caller.join()
    assert len(results) == 4 and all(all(map(torch.equal, r, everything(f))) for r in results)


@pytest.mark.parametrize(
    "endless",
    [
        lambda: se2cuda.GibbsKernel(1e7, (1, 3e3, 1)).log_apply(torch.zeros(16, 800, 800)),
        lambda: se2cuda.barycenter(measures(2, 8, 30, 30), KERNEL, tol=0, max_iter=10**9),
    ],
    ids=["one native call", "solver"],
)
def test_ctrl_c(endless):
    """The timer can only fire if the GIL is released, and the jobs would run for minutes."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer = threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT))
    try:
        with pytest.raises(KeyboardInterrupt):
            timer.start()
            endless()
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, before)
    assert se2cuda.barycenter(lifted(digits(1, 2)), KERNEL).converged


def test_subnormals_are_not_flushed_afterwards():
    KERNEL.log_apply(torch.randn(4, 8, 40, 40))
    assert (torch.full((1 << 17,), 1e-30) * 1e-10).all()


def test_instruction_set_is_named_and_checked(monkeypatch):
    monkeypatch.setenv("SE2CUDA_ISA", "baseline")
    assert se2cuda.describe_backend().startswith("cpu (baseline")
    monkeypatch.setenv("SE2CUDA_ISA", "mmx")
    with pytest.raises(ValueError, match=r"'mmx' is not one that this machine runs.*baseline"):
        KERNEL.apply(torch.ones(1, 1, 1))
