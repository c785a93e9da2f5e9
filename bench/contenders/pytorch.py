"""Plain PyTorch."""

import math

import baselines
import torch
import tuned_loop
from cases import FLOW
from devices import is_gpu
from harness import contender, require


@contender("conv2d", "apply", "log_apply", uses_cudnn=True)
def conv2d(case, f):
    radius, f = baselines.radius(case.kernel, f), baselines.channels_last(f)
    require(radius <= 12, "the window is too large")
    smooth = baselines.conv2d(case.kernel, radius, f)
    if case.work == "apply":
        return lambda: smooth(f)
    peak = f.max()
    return lambda: smooth(torch.threshold_((f - peak).exp(), 1e-20, 0)).log() + peak


@contender("FFT", "apply")
def fft(case, f):
    convolve = baselines.by_fft(case.kernel, baselines.radius(case.kernel, f), f)
    return lambda: convolve(f)


@contender("the tuned loop", "barycenter", "distance", uses_cudnn=True)
def tuned(case, given):
    return getattr(tuned_loop, case.work)(case.kernel, given)


@contender("the tuned loop", "loss", uses_cudnn=True)
def tuned_loss(case, given):
    return tuned_loop.loss_gradient(case.kernel, *given)


@contender("the paper's loop", "barycenter", uses_cudnn=True)
def barycenter(case, measures):
    require(is_gpu(measures.device) or len(measures) <= 64, "minutes at this size")
    return lambda: baselines.papers_barycenter(case.kernel, measures)


@contender("the paper's loop", "distance", uses_cudnn=True)
def distance(case, ends):
    smooth = baselines.conv2d(case.kernel, 7, ends)

    def value():
        _, *scalings = baselines.scale(smooth, ends[:1], lambda _: ends[1:], 1e-3)
        pairs = zip(ends, scalings, strict=True)
        return case.kernel.eps * sum((a * (s / a).log())[0][a > 0].sum() for a, s in pairs)

    return value


@contender("the paper's loop", "flow", uses_cudnn=True)
def flow(case, start):
    smooth = baselines.conv2d(case.kernel, 7, start)
    slope = 4 * FLOW["tau"] / case.kernel.eps / (2 * math.pi / len(start))

    def prox(z):  # s exp(slope s) = z, by Newton's method
        s = (slope * z).log1p() / slope
        for _ in range(3):
            s = s * (1 + (z / s).log()) / (1 + slope * s)
        return s

    def run():
        measure = start[None]
        for _ in range(FLOW["steps"]):
            measure = baselines.scale(smooth, measure, prox, 1e-3)[0]
        return measure[0]

    return run
