"""What an earlier release stored still opens."""

from pathlib import Path

import dense
import torch

import se2cuda


def test_a_transport_of_format_version_1():
    """Solved on the reference backend, the only one whose results that version could store."""
    result = torch.load(Path(__file__).parent / "data/sinkhorn_result_v1.pt", weights_only=False)
    a = torch.arange(1.0, 13).double().view(2, 2, 3) / 78
    kernel = se2cuda.GibbsKernel(2.0, (1, 1.5, 1))
    plan = dense.plan(kernel, a, a.flip(0, 2))
    torch.testing.assert_close((result.plan_operator.T @ a).flatten(), a.flatten() @ plan)
    linear = (plan * dense.cost(a.shape, kernel.metric)).sum()
    torch.testing.assert_close(result.value_linear, linear)
