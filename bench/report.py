"""Turns the rows of a run into a table, a plot and JSON. As a script, compares two runs."""

import argparse
import datetime
import importlib.util
import json
import os
import platform
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path

OURS = "se2cuda"
PACKAGES = (
    OURS,
    "torch",
    "triton",
    "numpy",
    "pot",
    "pykeops",
    "geomloss",
    "multiscaleot",
    "pytest-benchmark",
)
# Each with its title, its key in a row, its format and any scale.
COLUMNS = (
    ("GPU ms", "gpu_seconds", ".2f", 1e3),
    ("busy ms", "busy_seconds", ".2f", 1e3),
    ("launches", "launches", ",.0f"),
    ("error", "error", ".1e"),
    ("MB", "bytes", ".1f", 1e-6),
    ("of peak", "share_of_peak", ".0%"),
)


def machine(devices):
    import cpuinfo
    import measure
    import torch

    import se2cuda

    installed = {d.name.lower(): d.version for d in metadata.distributions()}
    return {
        "date": datetime.date.today().isoformat(),
        "system": platform.platform(),
        "processor": cpuinfo.get_cpu_info().get("brand_raw"),
        "cores": os.cpu_count(),
        "backends": {d.type: se2cuda.describe_backend(d) for d in devices},
        "float32_fma_per_second": {d.type: measure.fma_peak(d, torch.float32) for d in devices},
        "versions": {"python": platform.python_version()} | {p: installed.get(p) for p in PACKAGES},
    }


def by_case(rows):
    groups = {}
    for row in rows:
        groups.setdefault(f"{row['case']} ({row['device']})", []).append(row)
    return list(groups.items())


def _ours(rows):
    return next((row.get("seconds") for row in rows if row["contender"] == OURS), None)


def _cell(value, form, scale=1.0):
    return f"{'' if value is None else format(value * scale, form):>10}"


def table(rows):
    """Yield the lines of a table, without the columns that no row has."""
    columns = [column for column in COLUMNS if any(row.get(column[1]) for row in rows)]
    yield f"{'':28}{'ms':>10}{'over ours':>10}" + "".join(f"{title:>10}" for title, *_ in columns)
    for case, group in by_case(rows):
        yield case
        ours = _ours(group)
        for row in (row for row in group if row["status"] != "not run"):
            time = row.get("seconds")
            line = f"  {row['contender']:26}"
            line += _cell(time, ".2f", 1e3) if row["status"] == "ok" else f"{row['status']:>10}"
            line += _cell(time and ours and time / ours, ".2f")
            line += "".join(_cell(row.get(key), *form) for _, key, *form in columns)
            failed = row["status"] == "FAILED" and "error" in row and row["error"] is None
            yield f"{line.rstrip()}  {row.get('reason', 'not finite' if failed else '')}".rstrip()


def plot(rows, path):
    from matplotlib.figure import Figure

    ran = [row for row in rows if "error" in row]  # the contenders, whose answers were judged
    cases = [(case, group) for case, group in by_case(ran) if _ours(group) and len(group) > 1]
    figure = Figure(figsize=(11, 1.6 + 0.22 * len(cases)), layout="constrained")
    axis, marks = figure.subplots(), {}
    for y, (_, group) in enumerate(cases):
        for row in group:
            if row["contender"] != OURS and "seconds" in row:
                marks.setdefault(row["contender"], []).append((row["seconds"] / _ours(group), y))
        if failed := [row["contender"] for row in group if row["status"] == "FAILED"]:
            axis.text(
                1.01,
                y,
                f"fails: {', '.join(failed)}",
                transform=axis.get_yaxis_transform(),
                size=8,
                va="center",
            )
    for k, (name, points) in enumerate(marks.items()):
        axis.plot(*zip(*points, strict=True), "os^Dv"[k % 5], label=name, markersize=5)
    axis.axvline(1, color="black", linewidth=1)
    axis.set(
        xscale="log",
        xlabel="time over that of se2cuda; left of the line, it loses",
        ylim=(len(cases), -1),
    )
    axis.set_yticks(range(len(cases)), [case for case, _ in cases], size=8)
    axis.grid(alpha=0.3)
    if marks:
        figure.legend(loc="outside upper center", ncols=5, frameon=False)
    figure.savefig(path, dpi=100)


def plot_sides(rows, path):
    from matplotlib.figure import Figure

    curves = {}
    for row in rows:
        if row.get("side") and "seconds" in row:
            name = f"{row['case'].split(':')[0]}, {row['contender']} ({row['device']})"
            curves.setdefault(name, []).append((row["side"], row["seconds"]))
    if not curves:
        return
    figure = Figure(figsize=(9, 4.6), layout="constrained")
    axis = figure.subplots()
    for name, points in curves.items():
        axis.loglog(*zip(*points, strict=True), "o-" if OURS in name else "s--", label=name)
    sides = sorted({side for points in curves.values() for side, _ in points})
    axis.set(xlabel="pixels a side", ylabel="seconds")
    axis.set_xticks([], minor=True)
    axis.set_xticks(sides, map(str, sides))
    axis.grid(alpha=0.3)
    figure.legend(loc="outside right upper", frameon=False)
    figure.savefig(path, dpi=100)


@dataclass
class Run:
    """The figures so far. `others` holds the rows of each kind that is not in the table."""

    rows: list = field(default_factory=list)
    notes: list = field(default_factory=list)
    others: dict = field(default_factory=dict)
    machine: dict | None = None

    def save(self, path, devices):
        """Write the JSON anew, so that a run that is killed leaves all that it had measured."""
        self.machine = self.machine or machine(devices)
        run = {"machine": self.machine, "rows": self.rows, "ratios": self.notes} | self.others
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_name(f".{path.name}.partial")
        partial.write_text(json.dumps(run, indent=1, allow_nan=False))
        partial.replace(path)

    def draw(self, path):
        """Put the plots beside the JSON, and return whether matplotlib was there to draw them."""
        if can_draw := bool(importlib.util.find_spec("matplotlib")):
            plot(self.rows, path.with_suffix(".png"))
            plot_sides(self.rows, path.with_name(f"{path.stem}-sides.png"))
        return can_draw

    def lines(self):
        yield from (*table(self.rows), "", *self.notes, "")
        for device, peak in self.machine["float32_fma_per_second"].items():
            if peak:
                yield f"{device} peak: {peak / 1e9:.0f} billion float32 multiply-adds a second"


def comparison(before, after):
    if any(before["machine"][key] != after["machine"][key] for key in ("processor", "backends")):
        yield "These runs are from different machines."
    earlier = {(row["device"], row["case"], row["contender"]): row for row in before["rows"]}
    for row in after["rows"]:
        key = row["device"], row["case"], row["contender"]
        old = earlier.get(key, {"status": "absent"})
        if "seconds" in row and "seconds" in old:
            apart = (
                row["quartiles"][0] > old["quartiles"][1]
                or row["quartiles"][1] < old["quartiles"][0]
            )
            ratio, mark = row["seconds"] / old["seconds"], "*" if apart else " "
            yield f"{ratio:6.2f} times the time {mark} {': '.join(key)}"
        elif row["status"] != old["status"]:
            yield f"{old['status']} -> {row['status']}: {': '.join(key)}"
    yield "* the quartiles do not overlap"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Compares two runs of the benchmarks.")
    parser.add_argument("before", type=Path)
    parser.add_argument("after", type=Path)
    options = parser.parse_args()
    print(
        *comparison(*(json.loads(path.read_text()) for path in (options.before, options.after))),
        sep="\n",
    )
