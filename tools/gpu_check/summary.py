"""The short table that ends a check."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from gpu_check.results import Row

OURS, TRITON = "se2cuda", "se2cuda, Triton"
MOST_FAILURES = 10


def lines(rows: list[Row], folder: Path) -> Iterator[str]:
    """Yield the lines of the summary, from all rows of a run."""
    by_kind: dict[str, list[Row]] = defaultdict(list)
    for row in rows:
        by_kind[row["kind"]].append(row)
    (machine,) = by_kind["machine"]
    on = machine.get("gpu") or f"A rehearsal at small sizes, with no GPU, on {machine['processor']}"
    yield f"{on}; torch {machine['torch']}, Triton {machine['triton']}. All rows are in {folder}."
    for part in (
        _solves(by_kind["row"], "gpu" in machine),
        [row["text"] for row in (*by_kind["cost"], *by_kind["peak"])],
        _stages(by_kind["stage"], by_kind["test"]),
        map(_demo, by_kind["demo"]),
    ):
        if found := list(part):
            yield from ("", *found)


def _cell(figure: float | None, scale: float = 1e3, form: str = ".2f") -> str:
    return f"{'' if figure is None else format(figure * scale, form):>10}"


def _time(row: Row) -> str:
    return f"{'FAILED':>10}" if row.get("status") == "FAILED" else _cell(row.get("seconds"))


def _solves(rows: list[Row], on_gpu: bool) -> Iterator[str]:
    cases: dict[str, dict[str, Row]] = defaultdict(lambda: defaultdict(dict))
    for row in rows:  # the timing and the profile of a job are two rows
        both = cases[row["case"]][row["contender"]]
        both.update(row, **({"status": "FAILED"} if both.get("status") == "FAILED" else {}))
    width = max(map(len, cases), default=0)
    titles = ["ms", *["GPU ms", "launches", "Triton ms"] * on_gpu, "rival ms", "over ours"]
    if cases:
        yield " " * width + "".join(f"{title:>10}" for title in titles) + "  the fastest rival"
    for case, contenders in cases.items():
        rivals = [row for name, row in contenders.items() if not name.startswith(OURS)]
        ours = contenders[OURS]
        line = f"{case:{width}}{_time(ours)}"
        if on_gpu:
            line += _cell(ours.get("gpu_seconds")) + _cell(ours.get("launches"), 1, ",.0f")
            line += _time(contenders[TRITON])
        if timed := [row for row in rivals if row["status"] == "ok" and "seconds" in row]:
            best = min(timed, key=lambda row: row["seconds"])
            ratio = best["seconds"] / ours["seconds"] if "seconds" in ours else None
            line += f"{_time(best)}{_cell(ratio, 1)}  {best['contender']}"
        elif any(row["status"] == "FAILED" for row in rivals):
            line += f"{'':20}  none gives the answer"
        yield line.rstrip()


def _stages(stages: list[Row], tests: list[Row]) -> Iterator[str]:
    for stage in stages:
        counts = ", ".join(f"{count} {outcome}" for outcome, count in stage["tests"].items())
        yield f"{stage['stage']:10}{stage['outcome']:12}{stage['seconds']:4.0f} s  {counts}"
    failures: dict[str, str] = {}
    for test in (test for test in tests if test["outcome"] == "failed"):
        failures.setdefault(test["name"], test["reason"])  # the first is the cause of any other
    for name, reason in list(failures.items())[:MOST_FAILURES]:
        errors = [line[1:].strip() for line in reason.splitlines() if line.startswith("E ")]
        yield f"FAILED {name}: {(errors[0] if errors else ' '.join(reason.split()))[:120]}"
    missing = dict.fromkeys(
        test["reason"].split("'")[1]
        for test in tests
        if test["outcome"] == "skipped" and test["reason"].startswith("could not import '")
    )
    if missing:
        yield f"Skipped for want of: {', '.join(missing)}"


def _demo(row: Row) -> str:
    return (
        f"The barycenter of a handwritten 3 and 8 at 256 pixels, backend {row['backend']}: "
        f"{row['seconds']:.2f} s, and {row['l1_error']:.1e} in L1 from the CPU's in float64."
    )
