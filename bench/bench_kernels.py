import dense
import pytest
import torch
from workloads import KERNEL, channels_last, conv2d, potentials


@pytest.mark.parametrize(("batch", "side"), [(64, 28), (16, 64)])
def test_apply(against, batch, side):
    f = torch.rand(batch, 16, side, side) + 0.1
    window, theirs = conv2d(5), channels_last(f)
    found = against(lambda: KERNEL.apply(f), lambda: window(theirs), "conv2d 11 x 11")
    assert (found / window(theirs) - 1).abs().max() < 1e-5


def test_log_apply(against):
    f, window, volumes = potentials(), conv2d(7), channels_last(torch.rand(16, 16, 64, 64))
    scale = len(volumes) / len(f)
    found = against(
        lambda: KERNEL.log_apply(f), lambda: window(volumes), "conv2d 15 x 15", 9, scale
    )
    cells = torch.randperm(f[0].numel())[:20]
    exact = (dense.log_kernel(KERNEL, f.shape, cells) + f.flatten(1)[..., None]).logsumexp(1)
    assert (found.flatten(1)[:, cells] - exact).abs().max() < 1e-4
