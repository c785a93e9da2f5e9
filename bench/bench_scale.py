"""A class of the paper's size: 6,000 measures of 16 x 28 x 28."""

import time

import pytest
from measure import with_peak_memory
from workloads import KERNEL, many_digits

import se2cuda


def seconds_for_each(measures):
    """Return the time for one image."""
    start = time.perf_counter()
    result = se2cuda.barycenter(measures, KERNEL)
    assert result.converged  # which waits for a GPU
    return (time.perf_counter() - start) / len(measures)


@pytest.mark.large
@pytest.mark.parametrize("symmetric", [True, False], ids=["lifted", "no symmetry"])
def test_scale_of_6000_measures(benchmark, note, device, symmetric):
    measures = many_digits(6000).to(device)
    if not symmetric:
        measures[:, 0] = measures[:, 0].roll(1, -1)
    few = measures[:: len(measures) // 64][:64].clone()
    small = sorted(seconds_for_each(few) for _ in range(5))[2]
    large, memory = benchmark.pedantic(
        lambda: with_peak_memory(lambda: seconds_for_each(measures), measures.device)
    )
    if benchmark.stats:
        note(f"{benchmark.stats.stats.median:.3g} s")
    if memory:
        note(f"{memory / measures.nbytes:.2f} times the input in extra memory")
    note(f"{large / small:.2f} times the time for 64, for each image")
