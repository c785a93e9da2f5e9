"""Ends a run with each case's time as a ratio to its baseline, timed in turn with it."""

import statistics
import time

import pytest

import se2cuda

NOTES = []


def seconds(job):
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


@pytest.fixture
def note(benchmark, request):
    """Adds a line to the closing summary, and to the saved benchmark."""

    def add(text):
        benchmark.extra_info.setdefault("notes", []).append(text)
        NOTES.append(f"{request.node.name.removeprefix('test_')}: {text}")

    return add


@pytest.fixture
def against(benchmark, note):
    """Times a job, and a baseline just before each of its rounds. Returns the job's result."""

    def run(job, baseline, name, rounds=9, scale=1.0):
        theirs = []
        job()
        result = benchmark.pedantic(
            job, setup=lambda: theirs.append(seconds(baseline)), rounds=rounds
        )
        if benchmark.stats:
            pairs = zip(benchmark.stats.stats.data, theirs, strict=True)
            ratio = scale * statistics.median(ours / other for ours, other in pairs)
            benchmark.extra_info.update(baseline=name, time_over_baseline=ratio)
            faster = f"{1 / ratio:.1f} times as fast as"
            note(f"{faster if ratio < 1 else f'{ratio:.1f} times the time of'} {name}")
        return result

    return run


def pytest_terminal_summary(terminalreporter):
    terminalreporter.section(f"ratios on {se2cuda.describe_backend()}")
    for line in NOTES:
        terminalreporter.line(line)
