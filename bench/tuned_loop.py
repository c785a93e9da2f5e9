"""The paper's loop as a careful user would tune it, in plain PyTorch.

Lifted images repeat after a half turn, so it folds them onto half of the orientations. It
over-relaxes, and on a GPU it replays CUDA graphs. Its residual trusts its window.
"""

import math

import baselines
import torch
from basics import normalised
from devices import as_graph, is_gpu

import se2cuda

RADIUS = 6  # the smallest window with which 64 digits reach the right barycenter
LOSS_RADIUS = 7  # and that with which the gradient of the loss is within 1%
OMEGA, PLAIN_ITERATIONS, MAX_ITER = 1.8, 3, 1000
ITERATIONS_A_GRAPH = 4  # between two reads of the residual; the CPU reads after each
SYMMETRIC_STEPS = 8


def folded(measures):
    """Return the first half of the orientations, with all of the mass."""
    return 2 * measures[..., : measures.shape[-3] // 2, :, :]


def folded_kernel(kernel, like, radius):
    """Return the function that applies the kernel to folded fields, which are like this one."""
    half = like.shape[-3]
    weights = baselines.window(kernel, 2 * half, radius)[:half].unflatten(1, (2, half)).sum(1)
    weights = baselines.channels_last(weights.to(like))
    return lambda f: torch.conv2d(f, weights, padding=radius).clamp_min_(1e-36)


def relaxed(new, old):
    """Go on past the new scaling, by at most a factor of e."""
    return (new / old).nan_to_num_(1).pow_(OMEGA - 1).clamp_(1 / math.e, math.e).mul_(new)


class TunedLoop:
    """Solves for a batch of transports from `a` to `b`, or for the barycenter of `a`.

    Both are buffers that the caller fills before each `solve`, as a graph needs.
    """

    def __init__(self, kernel, like, *, is_barycenter=False, radius=RADIUS):
        buffers = (baselines.channels_last(like.clone()) for _ in range(5))
        self.a, self.b, self.u, self.v, self.kernel_of_v = buffers
        self.apply, self._is_barycenter = folded_kernel(kernel, like, radius), is_barycenter
        self._count = ITERATIONS_A_GRAPH if is_gpu(like.device) else 1
        self._start = as_graph(self._plain_iterations, like.device)
        self._go_on = as_graph(self._relaxed_iterations, like.device)

    def solve(self, tol=1e-3):
        """Return the second marginal, once the mean error of the plans is under tol."""
        self._start()
        for _ in range(MAX_ITER // self._count):
            marginal, error = self._go_on()
            if not error.item() > tol:
                return marginal
        raise RuntimeError(f"its residual is {error.item():.1g} after {MAX_ITER} iterations")

    def _marginal(self, kernel_of_u):
        return kernel_of_u.log().mean(0).exp() if self._is_barycenter else self.b

    def _plain_iterations(self):
        kernel_of_v = self.apply(torch.ones_like(self.a))
        for _ in range(PLAIN_ITERATIONS):
            kernel_of_u = self.apply(u := self.a / kernel_of_v)
            kernel_of_v = self.apply(v := self._marginal(kernel_of_u) / kernel_of_u)
        self._keep(u, v, kernel_of_v)

    def _relaxed_iterations(self):
        u, v, kernel_of_v = self.u, self.v, self.kernel_of_v
        for _ in range(self._count):
            kernel_of_u = self.apply(u := relaxed(self.a / kernel_of_v, u))
            marginal = self._marginal(kernel_of_u)
            kernel_of_v = self.apply(v := relaxed(marginal / kernel_of_u, v))
        self._keep(u, v, kernel_of_v)
        defects = (u * kernel_of_v - self.a).abs_() + (v * kernel_of_u - marginal).abs_()
        return marginal, defects.sum() / len(self.a)

    def _keep(self, u, v, kernel_of_v):
        if is_gpu(u.device):  # a graph reads the same memory each time
            self.u.copy_(u), self.v.copy_(v), self.kernel_of_v.copy_(kernel_of_v)
        else:
            self.u, self.v, self.kernel_of_v = u, v, kernel_of_v


def barycenter(kernel, measures):
    """Return the job that gives the barycenter of lifted images."""
    loop = TunedLoop(kernel, folded(measures), is_barycenter=True)

    def run():
        loop.a.copy_(folded(measures))
        return loop.solve().repeat(2, 1, 1) / 2

    return run


def distance(kernel, ends):
    """Return the job that gives the value of the transport between two lifted images."""
    loop = TunedLoop(kernel, folded(ends[:1]))

    def run():
        loop.a.copy_(folded(ends[:1])), loop.b.copy_(folded(ends[1:]))
        loop.solve()
        sides = (loop.a, loop.u), (loop.b, loop.v)
        logs = sum(torch.xlogy(masses, scaling / masses).nansum() for masses, scaling in sides)
        return kernel.eps * (logs + math.log(2))  # folding has doubled both measures

    return run


def signed_parts(images):
    """Return the folded positive parts of their scores, and then the negative ones."""
    score = folded(se2cuda.lift_image(images))  # which is FFTs in torch
    return normalised(torch.cat([score, -score]).clamp_min(0))


def loss_gradient(kernel, images, targets):
    """Return the job that gives the gradient of `SinkhornLoss` with the score lift.

    It comes from the potentials, with no pass back through the loop.
    """
    like = signed_parts(targets)
    loop = TunedLoop(kernel, like, radius=LOSS_RADIUS)

    def potential():
        """Return that of `a` in its transport to `b`, less that in its transport to itself."""
        scaling = loop.a.sqrt()
        for _ in range(SYMMETRIC_STEPS):
            scaling = (scaling * loop.a / loop.apply(scaling)).sqrt_()
        return kernel.eps * (loop.apply(scaling).log_() - loop.kernel_of_v.log())

    by_measures = as_graph(potential, like.device)

    def run():
        parts = signed_parts(leaf := images.detach().requires_grad_())
        loop.a.copy_(parts.detach()), loop.b.copy_(signed_parts(targets))
        loop.solve()
        return torch.autograd.grad(parts, leaf, by_measures() / 2)[0]

    return run
