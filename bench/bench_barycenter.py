import torch
from samples import digits, l1, lifted
from workloads import KERNEL, channels_last, conv2d, doodles, papers_loop

import se2cuda


def test_64_digits(against):
    measures, theirs = lifted(digits(2, 64)), []
    result = against(
        lambda: se2cuda.barycenter(measures, KERNEL),
        lambda: theirs.append(papers_loop(measures, 1e-3)),
        "the paper's loop on conv2d",
        rounds=1,
    )
    assert result.converged and l1(result.measure, theirs[0]) < 3e-3


def test_two_doodles(against):
    measures, window, volumes = doodles(), conv2d(7), channels_last(torch.rand(16, 16, 64, 64))
    result = against(
        lambda: se2cuda.barycenter(measures, KERNEL),
        lambda: window(volumes),
        "conv2d 15 x 15 of one volume",
        rounds=3,
        scale=len(volumes),
    )
    assert result.converged
