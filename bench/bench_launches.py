"""What a model of a GPU needs: the cost of a launch, a graph node, a read, and each tiling."""

import functools
import itertools
import statistics

import pytest
import torch
from basics import digits, lifted
from devices import as_graph, beyond_the_cache, is_gpu, waiting
from harness import own_name
from launches import profiled
from measure import fma_peak, seconds, seconds_by_events
from workloads import kernel_on, waves

import se2cuda
from se2cuda import backends
from se2cuda.backends import formulas
from se2cuda.backends.operations import Cellwise
from se2cuda.backends.recording import Recorder

REPEATS = 200  # of a tiny launch; a GPU's queue holds about a thousand


@pytest.fixture
def cost(publish, note, device):
    """Publishes the seconds for each of the launches of a job, on the wall and on the GPU."""

    def measure(name, job):
        (finished := waiting(job, device))()
        times = {"seconds": statistics.median(seconds(finished) for _ in range(9)) / REPEATS}
        text = f"{name}: {1e6 * times['seconds']:.1f} microseconds"
        if is_gpu(device):
            times["gpu_seconds"] = seconds_by_events(job, device, 9) / REPEATS
            text += f", and {1e6 * times['gpu_seconds']:.1f} by events"
        publish("cost", name=name, **times, text=text)
        note(text)

    return measure


def repeated(work):
    return lambda: [work() for _ in range(REPEATS)]


@pytest.mark.overheads
def test_the_costs_in_torch(cost, device):
    number = torch.zeros(1, device=device)
    additions = repeated(lambda: number.add_(1))
    cost("a launch from torch", additions)
    cost("a graph node", as_graph(additions, device))
    cost("a graph of one node", repeated(as_graph(lambda: number.add_(1), device)))
    cost("a launch and a read", repeated(lambda: number.add_(1).item()))


@pytest.mark.overheads
def test_the_costs_of_our_launches(cost, device, backend):
    kernel, cell = kernel_on(backend), torch.ones(1, 1, 1, 1, 1, device=device)
    loaded, recorder = backends.load(backend, cell.device), Recorder(cell.device)
    # Steps of different types cannot share a launch.
    product, wide = (Cellwise(formulas.product, x.clone(), (x, x)) for x in (cell, cell.double()))
    in_turn = itertools.cycle([product, wide])
    launches, links = (
        repeated(lambda: loaded.perform(next(in_turn))),
        repeated(lambda: loaded.perform(product)),
    )
    cost(f"a launch from Python, backend {backend}", launches)
    cost(f"a launch from a recording, backend {backend}", lambda: recorder.run("key", launches))
    cost(f"a step of a chain, backend {backend}", lambda: recorder.run("chain", links))
    cost(f"a graph node, backend {backend}", as_graph(launches, device))
    cost(f"`apply` on one cell, backend {backend}", repeated(lambda: kernel.apply(cell)))


@pytest.mark.overheads
def test_the_peaks(publish, note, device):
    source = torch.rand(beyond_the_cache((16, 1 << 20), device), device=device).repeat(4, 1)
    copy = functools.partial(source.clone().copy_, source)
    taken = seconds_by_events(copy, device, 5) if is_gpu(device) else seconds(copy)
    peaks = {"bytes read and written by a copy": 2 * source.nbytes / taken}
    for name in ("float32", "float64"):
        peaks[f"multiply-adds in {name}"] = fma_peak(device, getattr(torch, name))
    for name, peak in peaks.items():
        if peak:
            note(text := f"{name}: {peak / 1e9:,.0f} billion a second")
            publish("peak", name=name, per_second=peak, text=text)


def with_gradients(operator, logs, kernel):
    field, weights = (x.clone().requires_grad_() for x in (logs, logs[0, :5, :5, :5]))
    return lambda: torch.autograd.grad(
        operator(field, weights, backend=kernel.backend), (field, weights), logs
    )


def first_iterations(logs, kernel):
    images = torch.nn.functional.interpolate(digits(2, 2)[None], logs.shape[-2:], mode="bilinear")
    pair = lifted(images[0].to(logs))
    measures = pair.repeat(len(logs), 1, 1, 1)[: max(len(logs), 2)]
    return lambda: se2cuda.barycenter(measures, kernel, tol=0, max_iter=6)


WORKS = {
    "apply": lambda logs, kernel: lambda: kernel.apply(logs),
    "log_apply": lambda logs, kernel: lambda: kernel.log_apply(logs),
    "6 iterations of a barycenter": first_iterations,
    "group_convolution": lambda *given: with_gradients(se2cuda.group_convolution, *given),
    "group_erosion": lambda *given: with_gradients(se2cuda.group_erosion, *given),
}
# From a launch that leaves most of a GPU idle to one that fills it, which reaches every tiling.
SIZES = [(batch, 28) for batch in (1, 4, 16, 64, 256, 1024)] + [(2, 64), (32, 64), (2, 256)]


@pytest.mark.tilings
@pytest.mark.filterwarnings("ignore::se2cuda.ConvergenceWarning")
@pytest.mark.parametrize("work", WORKS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["float32", "float64"])
def test_each_tiling(publish, device, backend, small, dtype, work):
    for batch, side in SIZES[:2] if small else SIZES:
        job = WORKS[work](waves((batch, 16, side, side)).to(device, dtype), kernel_on(backend))
        job()
        case = f"{work}: {batch} x 16 x {side} x {side}, {dtype}"
        for group in profiled(job, device):
            publish("launch", case=case, contender=own_name(backend), **group)
