"""The work that is timed, and how each answer is judged."""

import functools

import dense
import torch
from basics import digits, l1, lifted, normalised
from devices import beyond_the_cache, is_gpu
from harness import Case
from workloads import KERNEL, doodles, enlarged_digits, many_digits, potentials, waves

import se2cuda
from se2cuda import GibbsKernel
from se2cuda.compat.pot import convolutional_barycenter2d

FLOW = {"energy": se2cuda.PorousMedium(2), "tau": 20.0, "steps": 3}


def dense_sums(case, f):
    """The worst error at random cells and two corners, against sums from the definitions."""
    flat, size = f[[0, -1]].cpu().double().flatten(1), f[0].numel()
    cells = torch.cat([torch.tensor([0, size - 1]), torch.randint(size, (min(30, 2**22 // size),))])
    logs = flat if case.work == "log_apply" else flat.log()
    exact = torch.cat(
        [
            (dense.log_kernel(case.kernel, f.shape, cell).T + logs).logsumexp(1, True)
            for cell in cells.split(1)
        ],
        1,
    )

    def error(found):
        found = found[[0, -1]].cpu().flatten(1)[:, cells].double()
        if case.work == "log_apply":  # relative to the size of the logs, as their own rounding is
            return ((found - exact).abs().max() / exact.abs().max()).item()
        return (found.log() - exact).abs().max().item()

    return error


def solve(case, given, kernel, tol):
    """se2cuda's answer to a solver's case."""
    if case.work == "distance":
        return se2cuda.sinkhorn(*given, kernel, tol=tol).value
    if case.work == "loss":
        images, loss = (
            given[0].detach().requires_grad_(),
            se2cuda.SinkhornLoss(kernel, lift="score", tol=tol),
        )
        return torch.autograd.grad(loss(images, given[1]).sum(), images)[0]
    if case.work == "flow":
        return se2cuda.gradient_flow(given, kernel, debias=False, tol=tol, **FLOW).measures[-1]
    if case.work == "plane distance":
        return se2cuda.sinkhorn(*given[:, None], kernel, tol=tol).value_linear
    if case.work == "plane debiased":  # a deconvolution, which takes long to go any further
        found = se2cuda.barycenter(given[:, None], kernel, tol=max(tol, 2e-4), debias=True)
        return found.measure[0]
    if case.work == "plane":
        return convolutional_barycenter2d(given, kernel.eps, stopThr=tol / 10)
    return se2cuda.barycenter(given, kernel, tol=tol).measure


def tighter_solve(case, given):
    """The relative L1 distance from a solve whose true residual is 30 times smaller."""
    exact = solve(case, given, case.kernel, 3e-5)
    return lambda found: l1(found, exact) / exact.abs().sum().item()


def convolutions(device, name, shape, kernel=KERNEL, dtype=torch.float32, **options):
    def case(work, shape, make):
        if name != "batch":  # which is there to show the small ones
            shape = beyond_the_cache(shape, device, dtype)
        title, tolerance = f"{name}, {' x '.join(map(str, shape))}", 100 * torch.finfo(dtype).eps
        return Case(work, title, kernel, lambda: make(shape), dense_sums, tolerance, **options)

    yield case("apply", shape, lambda shape: torch.rand(shape, dtype=dtype) + 0.1)
    few = max(shape[0] // 8, 1), *shape[1:]  # the log domain costs far more for each
    yield case("log_apply", few, lambda shape: waves(shape).to(dtype))


def solves(work, name, make_input, kernel=KERNEL, tolerance=5e-3, **options):
    yield Case(work, name, kernel, make_input, tighter_solve, tolerance, **options)


def on_the_plane(side):
    """A faint ground, since neither multiscale peer takes empty cells. They stop by other rules."""
    name, options = f"{side} x {side}", {"side": side, "tolerance_of_peers": 0.5}

    def images():
        return normalised(enlarged_digits(side)[:, None] + 1e-6 / side**2)[:, 0]

    yield from solves("plane distance", name, images, GibbsKernel(0.5), **options)
    yield Case(
        "plane debiased",
        name,
        GibbsKernel(2.0),
        lambda: images().float(),
        tighter_solve,
        0.02,
        **options,
    )


def threes_and_eights(count):
    return torch.stack([digits(3, count), digits(8, count)])


def cases(device, small):
    """Return all of them, at the sizes for this device."""
    sized, base = functools.partial(convolutions, device), (16, 16, 64, 64)
    some, many, pairs = (10, 20, 4) if small else (64, 6000, 32)
    quick, checked, both = (
        {"marks": marks} for marks in (("quick",), ("solves",), ("quick", "solves"))
    )
    return [
        *solves("distance", "two digits", lambda: lifted(digits(2, 2)), **both),
        *solves("barycenter", "8 digits", lambda: lifted(digits(2, 8)), **quick),
        *solves("barycenter", f"{some} digits", lambda: lifted(digits(2, some)), **checked),
        *solves("barycenter", f"{many:,} digits", lambda: many_digits(many), **checked),
        *solves(
            "loss",
            f"{pairs} pairs of digits",
            lambda: threes_and_eights(pairs),
            tolerance=1e-2,
            **checked,
        ),
        *solves("distance", "two drawings", doodles, **checked),
        *solves("barycenter", "two drawings", doodles, **checked),
        *solves("flow", "a digit", lambda: lifted(digits(2, 1))[0], **quick),
        *solves("flow", "a drawing", lambda: doodles()[0]),
        *solves("plane", "64 x 64", lambda: enlarged_digits(64), GibbsKernel(4e-3), **quick),
        *solves("plane", "256 x 256", lambda: enlarged_digits(256), GibbsKernel(4e-3)),
        *solves("plane", "512 x 512", lambda: enlarged_digits(512), GibbsKernel(4e-3)),
        *solves("plane", "64 x 64, reg 2e-4", lambda: enlarged_digits(64), GibbsKernel(2e-4)),
        *on_the_plane(128),
        *on_the_plane(256),
        *sized("size", (64, 16, 28, 28), **quick),
        *sized("size", base, **both),
        *sized("size", (16, 16, 61, 67)),
        *sized("size", (4, 16, 128, 128)),
        *sized("size", (1, 16, 512, 512)),
        *sized("batch", (1, 16, 28, 28)),
        *sized("batch", (256, 16, 28, 28)),
        *sized("orientations", (16, 8, 64, 64)),
        *sized("orientations", (16, 32, 64, 64)),
        *sized("eps 0.5", base, GibbsKernel(0.5, (1, 1.5, 3))),
        *sized("eps 8", (4, 16, 128, 128), GibbsKernel(8, (1, 1.5, 6))),
        *sized("eps 32", (4, 16, 128, 128), GibbsKernel(32, (1, 1.5, 12))),
        *sized("eps 128", (4, 16, 128, 128), GibbsKernel(128, (1, 1.5, 24)), **quick),
        *sized("anisotropy 5", base, GibbsKernel(4, (1, 5, 3))),
        *sized("anisotropy 5, eps 128", (4, 16, 128, 128), GibbsKernel(128, (1, 5, 24))),
        *sized("anisotropy 30", base, GibbsKernel(2, (1, 30, 3))),
        *sized("float64", base, dtype=torch.float64),
        *(() if is_gpu(device) else sized("one thread", base, threads=1)),
        *sized("logarithmic", base, GibbsKernel(2, (1, 1.5, 3), distance="logarithmic")),
        Case(
            "log_apply", "real potentials, 2 x 16 x 64 x 64", KERNEL, potentials, dense_sums, 1.2e-5
        ),
    ]
