"""Gathers the figures of a run, and ends it with the report."""

import statistics
import time
from pathlib import Path

import baselines
import pytest
import report
import torch
from measure import seconds
from workloads import KERNEL

ROWS, NOTES = [], []
MOST_REPEATS = 25  # of a baseline that is much shorter than its job, so that one hiccup is lost


def pytest_addoption(parser):
    default = Path(time.strftime("out/bench/%Y%m%d-%H%M%S.json"))
    parser.addoption("--results", type=Path, default=default, help="the JSON file to write")


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture
def sixteen_units():
    volumes = baselines.channels_last(torch.rand(16, 16, 64, 64))
    window = baselines.conv2d(KERNEL, 7, volumes)
    return lambda: window(volumes)


@pytest.fixture
def record():
    """Adds a row to the table, and returns it to be filled in."""
    return lambda **row: ROWS.append(row | {"status": "FAILED"}) or ROWS[-1]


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
        cold = seconds(job) / seconds(baseline)  # neither is timed cold
        repeats = min(max(int(cold), 1), MOST_REPEATS)

        def time_baseline():
            theirs.append(statistics.median(seconds(baseline) for _ in range(repeats)))

        result = benchmark.pedantic(job, setup=time_baseline, rounds=rounds)
        if benchmark.stats:
            pairs = zip(benchmark.stats.stats.data, theirs, strict=True)
            ratio = scale * statistics.median(ours / other for ours, other in pairs)
            benchmark.extra_info.update(baseline=name, time_over_baseline=ratio)
            faster = f"{1 / ratio:.1f} times as fast as"
            note(f"{faster if ratio < 1 else f'{ratio:.1f} times the time of'} {name}")
        return result

    return run


@pytest.hookimpl(trylast=True)
def pytest_terminal_summary(terminalreporter, config):
    if not ROWS and not NOTES:
        return
    path = config.option.results
    machine = report.save(ROWS, NOTES, path)
    terminalreporter.section(", ".join(machine["backends"].values()))
    for line in (*report.table(ROWS), "", *NOTES, ""):
        terminalreporter.line(line)
    for device, peak in machine["float32_fma_per_second"].items():
        terminalreporter.line(
            f"peak of the {device}: {peak / 1e9:.0f} billion float32 multiply-adds a second"
        )
    terminalreporter.line(f"wrote {path}, and its plots beside it")
