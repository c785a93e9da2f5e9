"""Plain PyTorch."""

import math

import baselines
import torch
from cases import FLOW
from harness import contender, require


@contender("conv2d", "apply", "log_apply")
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


@contender("the paper's loop", "barycenter")
def barycenter(case, measures):
    return lambda: baselines.papers_barycenter(case.kernel, measures)


@contender("the paper's loop", "distance")
def distance(case, ends):
    smooth = baselines.conv2d(case.kernel, 7, ends)

    def value():
        _, *scalings = baselines.scale(smooth, ends[:1], lambda _: ends[1:], 1e-3)
        pairs = zip(ends, scalings, strict=True)
        return case.kernel.eps * sum((a * (s / a).log())[0][a > 0].sum() for a, s in pairs)

    return value


@contender("the paper's loop", "flow")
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
