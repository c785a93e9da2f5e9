"""A GPU's peak of plain multiply-adds. A matrix product would measure its tensor cores."""

import torch
import triton
import triton.language as tl

WARPS, LANES, UNROLLED = 8, 2048, 16  # so each thread has 8 sums that do not wait for one another
PROGRAMS, ROUNDS = 8192, 256


@triton.jit
def spin(sums, rounds, LANES: tl.constexpr, UNROLLED: tl.constexpr):
    own = sums + tl.program_id(0) * LANES + tl.arange(0, LANES)
    x = tl.load(own)
    for _ in range(rounds):
        for _ in tl.static_range(UNROLLED):
            x = tl.fma(x, x, x)
    tl.store(own, x)


def spinner(device, dtype):
    """Return a job, and the multiply-adds that it does."""
    sums = -torch.rand(PROGRAMS * LANES, device=device, dtype=dtype)  # which then creep up to 0
    launch = spin[(PROGRAMS,)]
    return (
        lambda: launch(sums, ROUNDS, LANES, UNROLLED, num_warps=WARPS),
        sums.numel() * ROUNDS * UNROLLED,
    )
