"""Every contender on every case and device. An answer is checked before it is timed."""

import functools
import math
import runpy
from pathlib import Path

import baselines
import measure
import pytest
import torch
from cases import CASES
from harness import CONTENDERS, DoesNotApply

DEVICES = ["cpu", *(["cuda"] if torch.cuda.is_available() else [])]
SECONDS_A_ROW = 0.6

for path in sorted(Path(__file__).with_name("contenders").glob("*.py")):
    runpy.run_path(str(path))


@functools.lru_cache(maxsize=1)
def prepared(index, device):
    """The input, the judge of answers, and the time of the plain sums at the FMA peak."""
    case = CASES[index]
    given = case.make_input()
    if case.work not in ("apply", "log_apply"):
        return given, case.judge(case, given), None
    weights = baselines.window(case.kernel, given.shape[1], baselines.radius(case.kernel, given))
    taps = (weights > torch.finfo(given.dtype).eps / 2).sum().item() / len(weights)
    judge = case.judge(case, given)
    return given, judge, taps * given.numel() / measure.fma_peak(device, given.dtype)


def rows():
    for device in DEVICES:
        for index, case in enumerate(CASES):
            for name in sorted(
                CONTENDERS[case.work], key=lambda name: not name.startswith("se2cuda")
            ):
                marks = [pytest.mark.quick] * case.quick
                yield pytest.param(
                    torch.device(device), index, name, id=f"{device}: {case}: {name}", marks=marks
                )


@pytest.mark.parametrize(("device", "index", "name"), list(rows()))
def test_contender(benchmark, record, device, index, name):
    case = CASES[index]
    row = record(device=device.type, case=str(case), contender=name, side=case.side)
    ours = name.startswith("se2cuda")
    with measure.threads(case.threads):
        given, judge, least = prepared(index, device)
        try:
            job = functools.partial(
                measure.finished,
                CONTENDERS[case.work][name](case, given.to(device).clone()),
                device,
            )
            answers = []
            first = measure.seconds(lambda: answers.append(job()))  # also the warm-up
            error = judge(answers.pop().cpu())
        except (DoesNotApply, pytest.skip.Exception) as reason:
            row.update(
                status="skipped" if isinstance(reason, pytest.skip.Exception) else "not run",
                reason=str(reason),
            )
            pytest.skip(str(reason))
        except Exception as raised:
            error, row["reason"] = math.nan, f"{type(raised).__name__}: {raised}"[:200]
        row.update(status="FAILED", error=error if math.isfinite(error) else None)
        if not error <= (case.tolerance if ours else case.tolerance_of_peers or case.tolerance):
            (pytest.fail if ours else pytest.xfail)(row.get("reason", f"error {error:.1e}"))

        if first > 5 * SECONDS_A_ROW:  # one more run must give both time and memory
            memory = benchmark.pedantic(lambda: measure.with_peak_memory(job, device)[1])
        else:
            memory = measure.with_peak_memory(job, device)[1]
            benchmark.pedantic(job, rounds=max(min(int(SECONDS_A_ROW / first), 30), 3))
    row.update(status="ok", bytes=memory)
    if benchmark.stats:
        stats = benchmark.stats.stats
        row.update(seconds=stats.median, quartiles=[stats.q1, stats.q3], rounds=stats.rounds)
        row["share_of_peak"] = least and least / stats.median
