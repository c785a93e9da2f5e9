"""Every contender on every case and device. An answer is checked before it is timed."""

import functools
import math
import runpy
from pathlib import Path

import baselines
import devices
import measure
import pytest
import torch
from cases import cases
from harness import CONTENDERS, IN_TF32, TF32_TOLERANCE, DoesNotApply

SECONDS_A_ROW = 0.6

for path in sorted(Path(__file__).with_name("contenders").glob("*.py")):
    runpy.run_path(str(path))


def pytest_generate_tests(metafunc):
    rows = [
        pytest.param(
            device,
            case,
            name,
            id=f"{device}: {case}: {name}",
            marks=[getattr(pytest.mark, mark) for mark in case.marks],
        )
        for device in metafunc.config.devices
        for case in cases(device, metafunc.config.option.small)
        for name in sorted(CONTENDERS[case.work], key=lambda name: not name.startswith("se2cuda"))
        if devices.is_gpu(device) or name not in IN_TF32
    ]
    metafunc.parametrize(("device", "case", "name"), rows)


@functools.lru_cache(maxsize=1)
def prepared(case, device):
    """The input, the judge of answers, and the time of the plain sums at the FMA peak."""
    given = case.make_input().to(device)
    judge = case.judge(case, given)
    if case.work not in ("apply", "log_apply"):
        return given, judge, None
    weights = baselines.window(case.kernel, given.shape[1], baselines.radius(case.kernel, given))
    taps = (weights > torch.finfo(given.dtype).eps / 2).sum().item() / len(weights)
    peak = measure.fma_peak(device, given.dtype)
    return given, judge, peak and taps * given.numel() / peak


def tolerance(case, name):
    if name.startswith("se2cuda"):
        return case.tolerance
    return max(case.tolerance_of_peers or case.tolerance, TF32_TOLERANCE * (name in IN_TF32))


def test_contender(benchmark, publish, fill_in, device, case, name):
    row = publish("row", case=str(case), contender=name, side=case.side, status="FAILED")
    with measure.threads(case.threads), devices.cudnn(tf32=name in IN_TF32):
        given, judge, least = prepared(case, device)
        try:
            job = CONTENDERS[case.work][name](case, given.clone())
            finished, answers = devices.waiting(job, device), []
            first = measure.seconds(lambda: answers.append(finished()))  # also the warm-up
            error = judge(answers.pop())
        except (DoesNotApply, pytest.skip.Exception) as reason:
            row.update(
                status="skipped" if isinstance(reason, pytest.skip.Exception) else "not run",
                reason=str(reason),
            )
            pytest.skip(str(reason))
        except Exception as raised:
            error, row["reason"] = math.nan, f"{type(raised).__name__}: {raised}"[:200]
        row["error"] = error if math.isfinite(error) else None
        if not error <= tolerance(case, name):
            end = pytest.fail if name.startswith("se2cuda") else pytest.xfail
            end(row.get("reason", f"error {error:.1e}"))

        if devices.is_gpu(device):  # the first run has compiled, or chosen an algorithm
            first = measure.seconds(finished)
        if first > 5 * SECONDS_A_ROW:  # one more run must give both time and memory
            row["bytes"] = benchmark.pedantic(lambda: measure.with_peak_memory(job, device)[1])
        else:
            row["bytes"] = measure.with_peak_memory(job, device)[1]
            benchmark.pedantic(finished, rounds=max(min(int(SECONDS_A_ROW / first), 30), 3))
        fill_in(row, job, benchmark.stats.stats.data if benchmark.stats else [])
    if least and "seconds" in row:
        row["share_of_peak"] = least / row.get("gpu_seconds", row["seconds"])
