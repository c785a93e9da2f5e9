"""The kernels that a job launches, from torch's profiler."""

import json
import re
import statistics
import tempfile
from collections import defaultdict
from math import prod
from pathlib import Path

import torch
from devices import waiting
from torch.profiler import ProfilerActivity

LONGEST_NAME = 160  # torch's own run to thousands of characters


def profiled(job, device):
    """Return the launches of one run, in the groups of `grouped`.

    With no GPU, torch's operators stand in for them. Launches stay slower once the profiler has
    been on, so nothing may be timed in the same process afterwards.
    """
    on_gpu = device.type == "cuda"
    activity = ProfilerActivity.CUDA if on_gpu else ProfilerActivity.CPU
    with torch.profiler.profile(activities=[activity]) as profile:
        waiting(job, device)()
    with tempfile.TemporaryDirectory() as folder:
        profile.export_chrome_trace(path := f"{folder}/trace.json")
        events = json.loads(Path(path).read_bytes())["traceEvents"]
    if groups := grouped(events, "kernel" if on_gpu else "cpu_op"):
        return groups
    raise RuntimeError("the profiler saw no launch; is CUPTI allowed on this GPU?")


def grouped(events, category):
    """Return a row for each kernel and size of launch in a Chrome trace, the dearest first."""
    times = defaultdict(list)
    for event in events:
        if event.get("cat") == category:
            given = event["args"]
            sizes = prod(given.get("grid", [0])), prod(given.get("block", [0]))
            resources = given.get("registers per thread"), given.get("shared memory")
            times[(event["name"], *sizes, *resources)].append(event["dur"] * 1e-6)
    rows = [
        {
            "kernel": short_name(name),
            **dict(zip(("blocks", "threads", "registers", "shared_bytes"), sizes, strict=True)),
            "count": len(own),
            "seconds": statistics.median(own),
            "range": [min(own), max(own)],
            "total_seconds": sum(own),
        }
        for (name, *sizes), own in times.items()
    ]
    return sorted(rows, key=lambda row: -row["total_seconds"])


def short_name(signature):
    """Return a kernel's name with the arguments of its template, which are its tiling."""
    name = re.sub(r"^void |\(anonymous namespace\)::|se2cuda::(cuda::)?", "", signature)
    return re.sub(r"\([^()]*\)$", "", name)[:LONGEST_NAME]
