"""The package on a GPU, against the CPU. With no GPU the same logic runs on the emulator."""

import copy

import dense
import pytest
import torch
from basics import METRIC, digits, l1, lifted, normalised
from samples import layer_arguments, measures, tracing

import se2cuda
from se2cuda.compat import lietorch

KERNEL = se2cuda.GibbsKernel(2.0, METRIC)
unconverged_warm_up = pytest.mark.filterwarnings("ignore:.*above tol=0")


def assert_close(found, expected, share):
    """Each tensor is held to a share of its own largest value, however small that is."""
    for k, (ours, right) in enumerate(zip(found, expected, strict=True)):
        scale = right.abs().max().item()
        assert scale > 0, f"result {k} is zero, and so would show nothing"
        torch.testing.assert_close(ours.cpu(), right, rtol=0, atol=share * scale)


def with_gradients(output, *inputs):
    """Return the output, and the gradients of half of its squared norm."""
    return output.detach(), *torch.autograd.grad(output, inputs, output.detach())


def leaf(tensor):
    return tensor.detach().clone().requires_grad_()


def every_kernel(f):
    field, weights = leaf(f), leaf(f[0, :3, :5, :5])
    return (
        KERNEL.apply(f),
        KERNEL.log_apply(20 * f),
        *with_gradients(se2cuda.group_convolution(field, weights), field, weights),
        *with_gradients(se2cuda.group_erosion(field, weights), field, weights),
    )


@pytest.mark.parametrize(
    ("shape", "small"),
    [
        ((2, 16, 64, 64), (2, 4, 9, 35)),
        ((300, 8, 28, 28), (5, 3, 6, 6)),
        ((1, 1, 700, 650), (1, 1, 37, 34)),
    ],
)
def test_repeats_are_equal_and_match_the_cpu(gpu, shape, small):
    f = torch.randn(gpu.size(shape, small))
    first = gpu.run(every_kernel, f)
    assert_close(first, every_kernel(f), 2e-5)
    for _ in range(gpu.size(5, 1)):
        assert all(map(torch.equal, gpu.run(every_kernel, f), first))


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_a_second_stream(gpu):
    f = torch.randn(2, 8, 30, 30)
    there = f.to(gpu.device)
    gpu.run(every_kernel, there)
    torch.cuda.synchronize()
    with torch.cuda.stream(torch.cuda.Stream()):
        torch.cuda._sleep(10**8)  # a launch on another stream would overtake the doubling
        found = gpu.run(every_kernel, there.mul_(2))
    torch.cuda.synchronize()
    assert_close(found, every_kernel(2 * f), 2e-5)


@pytest.mark.skipif(torch.cuda.device_count() < 2, reason="needs two GPUs")
def test_a_second_device(gpu):
    f = torch.randn(2, 8, 30, 30)
    assert_close(gpu.on(torch.device("cuda", 1)).run(every_kernel, f), every_kernel(f), 2e-5)
    assert torch.cuda.current_device() == 0


@unconverged_warm_up
def test_a_solve_in_a_cuda_graph(gpu):
    first, later = measures(2, 2, 4, 9, 9)
    given = first.float().to(gpu.device)
    replay = gpu.captured(lambda: se2cuda.barycenter(given, KERNEL, tol=0, max_iter=300))
    given.copy_(later)
    result, right = replay(), dense.barycenter(KERNEL, later, [0.5, 0.5])
    assert result.residual < 1e-4 and l1(result.measure, right) < 1e-3


@unconverged_warm_up
def test_the_loss_and_its_gradient_in_a_cuda_graph(gpu):
    def step(x, y, **options):
        kernel = se2cuda.GibbsKernel(6.0, (1, 1.5, 1))
        loss = se2cuda.SinkhornLoss(kernel, lift="ink", orientations=4, **options)
        return with_gradients(loss(x := leaf(x), y), x)

    first, later = torch.rand(2, 2, 1, 4, 5) ** 3 + 0.01
    given = first.to(gpu.device)
    replay = gpu.captured(lambda: step(*given, tol=0, max_iter=25))
    given.copy_(later)
    assert_close(replay(), step(*later, tol=1e-6), 1e-3)


@pytest.mark.parametrize("lift", [se2cuda.lift_image, se2cuda.lift_ink])
def test_a_lift_matches_the_cpu_and_repeats_after_a_half_turn(gpu, lift):
    def lifted_with_gradient(images):
        return with_gradients(lift(images := leaf(images)), images)

    images = digits(3, 4) / 255 + 0.01
    found = gpu.run(lifted_with_gradient, images)
    assert_close(found, lifted_with_gradient(images), 1e-4)
    assert torch.equal(*found[0].chunk(2, 1))  # or no solve would fold


def test_the_lifts_of_vectors_and_poses(gpu):
    def lifts(vectors, poses):
        return se2cuda.lift_vectors(vectors, 8), se2cuda.lift_poses(poses, (8, 12, 12))

    given = torch.randn(3, 2, 9, 11), 1 + 9 * torch.rand(500, 3)
    assert_close(gpu.run(lifts, *given), lifts(*given), 1e-5)


def images_and_loss(gpu, **options):
    count, step = gpu.size((8, 1), (1, 3))
    x, y = (digits(label, count)[:, ::step, ::step] / 255 + 0.01 for label in (3, 8))
    return x, y, se2cuda.SinkhornLoss(orientations=gpu.size(16, 4), tol=1e-5, **options)


@pytest.mark.parametrize("options", [{"lift": "score"}, {"lift": "ink", "marginal_penalty": 10}])
def test_the_loss_and_its_gradient(gpu, options):
    x, y, loss = images_and_loss(gpu, **options)

    def step(x, y):
        return with_gradients(loss(x := leaf(x), y), x)

    (value, gradient), (right_value, right) = gpu.run(step, x, y), step(x.double(), y.double())
    assert_close([value.double()], [right_value], 1e-4)
    assert l1(gradient, right) < 2e-3 * right.abs().sum()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", layer_arguments(None))
def test_a_layer_and_its_gradients(gpu, name, dtype):
    layer = getattr(lietorch, name)(*layer_arguments((3, 3, 3))[name]).to(dtype).eval()
    field = torch.randn(gpu.size((3, 2, 4, 20, 21), (1, 2, 4, 6, 7)), dtype=dtype)
    for parameter in layer.parameters():  # off the kinks on which some of them start
        parameter.data += 0.05 + 0.1 * torch.rand_like(parameter)

    def step(x):
        own = copy.deepcopy(layer).to(x.device)
        x = leaf(x[:, :, 0] if name.startswith("Lift") else x)
        with torch.backends.cudnn.flags(enabled=True, allow_tf32=False):
            return with_gradients(own(x), x, *own.parameters())

    # In float32 a near tie may have another winner, which moves a few cells of a gradient.
    for found, right in zip(gpu.run(step, field), step(field), strict=True):
        assert l1(found, right) <= (2e-3 if dtype == torch.float32 else 1e-9) * right.abs().sum()


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("mode", ["default", "reduce-overhead"])
def test_a_compiled_training_step(gpu, mode):
    if mode != "default" and not (gpu.is_real and hasattr(torch.Tag, "cudagraph_unsafe")):
        pytest.skip("needs a GPU, and a torch that can keep an operator out of its graphs")
    x, y, loss = images_and_loss(gpu, lift="ink")

    def objective(images, weights, targets):
        field = se2cuda.lift_image(images, 4)
        guess = se2cuda.project(se2cuda.group_convolution(field, weights)).sigmoid()
        return loss(guess, targets)

    def step(function, images, weights, targets):
        return with_gradients(function(images, weights := leaf(weights), targets), weights)

    torch.compiler.reset()
    options = {"mode": mode} if gpu.is_real else {"backend": "aot_eager"}
    compiled = torch.compile(objective, fullgraph=True, **options)
    for weights in torch.randn(gpu.size(3, 1), 3, 3, 3):  # a graph is replayed from the third call
        found = gpu.run(lambda *given: step(compiled, *given), x, weights, y)
        assert_close(found, step(objective, x, weights, y), 5e-3)


SOLVES = {
    "barycenter": lambda pair, tol: se2cuda.barycenter(pair, KERNEL, tol=tol),
    "transport": lambda pair, tol: se2cuda.sinkhorn(*pair, KERNEL, tol=tol),
}


@pytest.mark.parametrize("name", SOLVES)
def test_a_solve_that_takes_the_multigrid(gpu, name):
    pair = torch.stack([digits(4, 1), digits(9, 1)])
    pair = torch.nn.functional.interpolate(pair, gpu.size((128, 128), (6, 30)), mode="bilinear")
    pair = gpu.size(lifted(pair[:, 0]), normalised(pair + 1))
    with tracing() as trace:
        found = gpu.run(lambda given: SOLVES[name](given, 1e-3), pair)
    assert found.converged and any(entry.levels for entry in trace)
    right = SOLVES[name](pair.double(), 1e-4)
    if name == "barycenter":
        assert l1(found.measure, right.measure) < 5e-3
    else:
        assert found.value.item() == pytest.approx(right.value.item(), 1e-3)


def test_the_loss_on_volumes_and_its_gradient(gpu):
    loss = se2cuda.SinkhornLoss(se2cuda.VolumeKernel(4.0, spacing=(2, 1, 1)), tol=1e-5)

    def step(x, y):
        return with_gradients(loss(x := leaf(x), y).sum(), x)

    given = torch.rand(2, 2, *gpu.size((40, 70, 65), (5, 9, 7))) ** 4
    given[0, :, :2] = 0
    assert_close([x.double() for x in gpu.run(step, *given)], step(*given.double()), 5e-3)


def test_sets_of_poses_and_their_gradient(gpu):
    def step(x, y):
        sets = (
            se2cuda.PoseSet(x := leaf(x), 1 + 0 * y[..., 0]),
            se2cuda.PoseSet(y, 1 + 0 * y[..., 0]),
        )
        found = with_gradients(se2cuda.sinkhorn_divergence(*sets, KERNEL, tol=1e-5), x)
        return *found, se2cuda.transport_cost(*sets).value

    given = torch.randn(2, 2, gpu.size(5000, 40), 3) * torch.tensor([gpu.size(9, 2), 2, 1])
    assert_close([x.double() for x in gpu.run(step, *given)], step(*given.double()), 5e-3)


def test_the_gradient_of_a_barycenter(gpu):
    def step(given):
        centre = se2cuda.barycenter(normalised(given := leaf(given)), KERNEL, tol=1e-5).measure
        return with_gradients(centre, given)

    given = gpu.size(lifted(digits(2, 4)), measures(2, 2, 3, 4, dtype=torch.float32)) + 1e-6
    for found, right in zip(gpu.run(step, given), step(given.double()), strict=True):
        assert l1(found, right) < 1e-2 * right.abs().sum()
