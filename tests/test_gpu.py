"""What only hardware can show."""

import pytest
import torch
from basics import METRIC, l1
from samples import measures

import se2cuda

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")


@pytest.fixture(params=["cuda", "triton"])
def name(request):
    if request.param == "triton":
        pytest.importorskip("triton")
    return request.param


def everything(f, backend):
    kernel, weights = se2cuda.GibbsKernel(2.0, METRIC, backend=backend), f[0, :3, :5, :5]
    weights = weights.clone().requires_grad_()
    convolved = se2cuda.group_convolution(f, weights, backend=backend)
    field = f.clone().requires_grad_()
    eroded = se2cuda.group_erosion(field, weights, backend=backend)
    gradients = torch.autograd.grad((convolved, eroded), (field, weights), [f / f.numel()] * 2)
    return (
        kernel.apply(f),
        kernel.log_apply(20 * f),
        convolved.detach(),
        eroded.detach(),
        *gradients,
    )


def assert_matches_cpu(found, f):
    expected = everything(f.cpu(), "cpu")
    torch.testing.assert_close([x.cpu() for x in found], list(expected), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("shape", [(2, 16, 64, 64), (300, 8, 28, 28), (1, 1, 700, 650)])
def test_repeats_are_equal_and_match_the_cpu(name, shape):
    f = torch.randn(shape, device="cuda")
    first = everything(f, name)
    assert_matches_cpu(first, f)
    assert all(all(map(torch.equal, everything(f, name), first)) for _ in range(5))


def test_a_second_stream(name):
    f = torch.randn(2, 8, 30, 30, device="cuda")
    everything(f, name)
    torch.cuda.synchronize()
    with torch.cuda.stream(torch.cuda.Stream()):
        torch.cuda._sleep(10**8)  # a launch on another stream would overtake the doubling
        found = everything(f.mul_(2), name)
    torch.cuda.synchronize()
    assert_matches_cpu(found, f)


@pytest.mark.skipif(torch.cuda.device_count() < 2, reason="needs two GPUs")
def test_a_second_device(name):
    f = torch.randn(2, 8, 30, 30, device="cuda:1")
    assert_matches_cpu(everything(f, name), f)
    assert torch.cuda.current_device() == 0


def test_a_solve_in_a_cuda_graph(name):
    kernel = se2cuda.GibbsKernel(2.0, METRIC, backend=name)
    given, later = measures(2, 2, 4, 9, 9, dtype=torch.float32).cuda()
    expected = se2cuda.barycenter(later, kernel, tol=1e-5).measure
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        result = se2cuda.barycenter(given, kernel, tol=0, max_iter=200)
    given.copy_(later)
    graph.replay()
    assert result.residual < 1e-4 and l1(result.measure, expected) < 1e-3
