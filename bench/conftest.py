"""Gives each benchmark its device and its ways of timing, and saves the figures as they come."""

import os
import statistics
import time
from pathlib import Path

import baselines
import devices
import launches
import pytest
import report
import torch
from harness import own_name
from measure import seconds, seconds_by_events
from workloads import KERNEL

RUN = report.Run()
MOST_REPEATS = 25  # of a baseline that is much shorter than its job, so that one hiccup is lost
MOST_GPU_ROUNDS = 9
os.environ["JAX_PLATFORMS"] = "cpu"  # it would take three quarters of a GPU's memory


def pytest_addoption(parser):
    default = Path(time.strftime("out/bench/%Y%m%d-%H%M%S.json"))
    add = parser.getgroup("se2cuda").addoption
    add("--results", type=Path, default=default, help="the JSON file to write")
    add("--no-report", action="store_true", help="write no JSON file and no plots")
    add("--device", action="append", help="where to run; by default the CPU, and any GPU")
    add("--small", action="store_true", help="shrink the large jobs, or leave them out")
    add("--launches", action="store_true", help="count and time the launches, and not the jobs")


def pytest_configure(config):
    present = ["cpu", "cuda"][: 1 + torch.cuda.is_available()]
    config.devices = [torch.device(name) for name in config.option.device or present]
    config.option.benchmark_disable |= config.option.launches


def pytest_generate_tests(metafunc):
    on_devices, wanted = metafunc.config.devices, set(metafunc.fixturenames)
    if metafunc.definition.get_closest_marker("on_the_cpu"):
        on_devices = [device for device in on_devices if not devices.is_gpu(device)]
    if "backend" in wanted:
        pairs = [
            (d, name) for d in on_devices for name in ("auto", "triton")[: 1 + (d.type == "cuda")]
        ]
        metafunc.parametrize(("device", "backend"), pairs, ids=str)
    elif "tf32" in wanted:
        pairs = [(d, tf32) for d in on_devices for tf32 in (False, True)[: 1 + devices.is_gpu(d)]]
        ids = [f"{device}, TF32" if tf32 else str(device) for device, tf32 in pairs]
        metafunc.parametrize(("device", "tf32"), pairs, ids=ids)
    elif "device" in wanted and "case" not in wanted:  # cases differ by device, and come with it
        metafunc.parametrize("device", on_devices, ids=str)


def pytest_runtest_setup(item):
    if item.config.option.small and item.get_closest_marker("large"):
        pytest.skip("too large for --small")
    if parameters(item).get("backend") == "triton":
        pytest.importorskip("triton")
    if item.get_closest_marker("overheads" if item.config.option.launches else "tilings"):
        pytest.skip("--launches chooses between timing and profiling")


def parameters(item):
    return item.callspec.params if hasattr(item, "callspec") else {}


@pytest.fixture(autouse=True)
def seeded_and_in_full_precision(request):
    torch.manual_seed(0)
    with devices.cudnn(parameters(request.node).get("tf32", False)):
        yield


@pytest.fixture
def small(request):
    return request.config.option.small


@pytest.fixture
def publish(request, device):
    """Adds a row of some kind to the results, and returns it to be filled in."""

    def add(kind, **fields):
        request.node.user_properties.append((kind, row := {"device": device.type} | fields))
        return row

    return add


@pytest.fixture
def note(benchmark, request):
    """Adds a line to the closing summary, and to the saved benchmark."""

    def add(text):
        benchmark.extra_info.setdefault("notes", []).append(text)
        RUN.notes.append(f"{request.node.name.removeprefix('test_')}: {text}")

    return add


@pytest.fixture
def fill_in(request, device, publish):
    """Completes a row from a job's times, and on a GPU by events; or else from its launches."""

    def fill(row, job, times):
        if request.config.option.launches:
            groups = launches.profiled(job, device)
            row["launches"] = sum(group["count"] for group in groups)
            row["busy_seconds"] = sum(group["total_seconds"] for group in groups)
            for group in groups:
                publish("launch", case=row["case"], contender=row["contender"], **group)
        elif times:
            ends = statistics.quantiles(times)[::2] if len(times) > 1 else 2 * times
            row.update(seconds=statistics.median(times), quartiles=ends, rounds=len(times))
            if devices.is_gpu(device):
                row["gpu_seconds"] = seconds_by_events(
                    job, device, min(len(times), MOST_GPU_ROUNDS)
                )
        row["status"] = "ok"

    return fill


@pytest.fixture
def against(request, benchmark, device, note, publish, fill_in):
    """Times a job, and a baseline just before each of its rounds. Returns the job's result."""
    given = parameters(request.node)
    sizes = [str(value) for key, value in given.items() if key not in ("device", "backend", "tf32")]
    title = ", ".join([request.node.originalname.removeprefix("test_").replace("_", " "), *sizes])
    contender = own_name(given.get("backend"))

    def run(job, baseline, name, rounds=9, scale=1.0, *, is_rival=False, **fields):
        """Only a rival, which does the same work, gets a row of its own."""
        fields = {"case": title + ", TF32" * given.get("tf32", False), "status": "FAILED"} | fields
        row, theirs = publish("row", contender=contender, **fields), []
        ours, other = (devices.waiting(each, device) for each in (job, baseline))
        cold = seconds(ours) / seconds(other)  # neither is timed cold
        repeats = min(max(int(cold), 1), MOST_REPEATS)

        def time_baseline():
            theirs.append(statistics.median(seconds(other) for _ in range(repeats)))

        result = benchmark.pedantic(ours, setup=time_baseline, rounds=rounds)
        times = benchmark.stats.stats.data if benchmark.stats else []
        fill_in(row, job, times)
        if is_rival:
            fill_in(publish("row", contender=name, **fields), baseline, theirs[: len(times)])
        if times:
            ratio = scale * statistics.median(a / b for a, b in zip(times, theirs, strict=True))
            benchmark.extra_info.update(baseline=name, time_over_baseline=ratio)
            faster = f"{1 / ratio:.1f} times as fast as"
            note(f"{faster if ratio < 1 else f'{ratio:.1f} times the time of'} {name}")
        return result

    return run


@pytest.fixture
def in_units(against, device):
    """Times a job in units, each a 15 x 15 conv2d of one 16 x 64 x 64 volume."""
    volumes = baselines.channels_last(torch.rand(16, 16, 64, 64, device=device))
    window = baselines.conv2d(KERNEL, 7, volumes)

    def run(job, rounds, count=1, each="", **fields):
        """The figure is for each of `count` parts of the job."""
        name = "a 15 x 15 conv2d of one volume" + (each and f", for each {each}")
        return against(job, lambda: window(volumes), name, rounds, len(volumes) / count, **fields)

    return run


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    outcome = yield
    if call.when == "call" and item.user_properties:
        for kind, row in item.user_properties:
            if kind == "row" and outcome.failed:  # a check after the timing
                row["status"] = "FAILED"
            (RUN.rows if kind == "row" else RUN.others.setdefault(kind, [])).append(row)
        if not item.config.option.no_report:
            RUN.save(item.config.option.results, item.config.devices)
    return outcome


@pytest.hookimpl(trylast=True)
def pytest_terminal_summary(terminalreporter, config):
    if config.option.no_report or not (RUN.rows or RUN.notes or RUN.others):
        return
    path = config.option.results
    RUN.save(path, config.devices)
    terminalreporter.section(", ".join(RUN.machine["backends"].values()))
    for line in RUN.lines():
        terminalreporter.line(line)
    terminalreporter.line(f"wrote {path}" + ", and its plots beside it" * RUN.draw(path))
