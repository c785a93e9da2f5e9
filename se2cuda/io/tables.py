"""Grids of numbers as text, as programs and spreadsheets write them."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from se2cuda.io.files import PathLike, check_size, note, numbered_lines, refusal
from se2cuda.io.layout import BITMAP_SIDE, Layout
from se2cuda.io.raster import Raster

SEPARATORS = (
    "\t",
    ";",
    "|",
    ",",
    " ",
)  # a comma may also stand within the cells of those before it
LINES_STUDIED = 64
THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}([,.]\d{3})+")
NUMBER = re.compile(r"[-+]?((\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?|nan|inf(inity)?)", re.IGNORECASE)
MARKS = str.maketrans({"\u2212": "-", "\xa0": " ", "[": "", "]": ""})
# A spreadsheet's errors, such as #N/A and #DIV/0!, are no comments.
COMMENT = re.compile(r'[\s"]*(#(?!N/A|[A-Z/0]+[!?]|#{3,}[,;\t])|%|//|sep=|```)')


def _cells(line: str, separator: str) -> list[str]:
    """Return the cells of a line, without the empty ones with which spreadsheets pad its end."""
    if separator == " ":
        cells = [cell.strip("\"'") for cell in line.split()]
    else:
        cells = [
            cell.strip()
            for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        ]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _lines(path: PathLike) -> Iterator[tuple[int, str]]:
    for number, line in numbered_lines(path):
        if not COMMENT.match(line):
            yield number, line.translate(MARKS)


def _numbers_in(cells: list[str]) -> int:
    return sum(bool(NUMBER.fullmatch(cell) or THOUSANDS.fullmatch(cell)) for cell in cells)


def _is_data(cells: list[str]) -> bool:
    return len(cells) > 1 and _numbers_in(cells) > len(cells) / 2


def separator_of(path: PathLike) -> str | None:
    """Return the separator that parts most of the first lines into numbers, or else None."""
    lines = [line[: 1 << 16] for _, line in islice(_lines(path), LINES_STUDIED)]

    def merit(separator: str) -> tuple[int, float]:
        try:
            rows = [cells for line in lines if (cells := _cells(line, separator))]
        except csv.Error:
            return 0, 0
        data = list(filter(_is_data, rows))
        return len(data), sum(_numbers_in(cells) / len(cells) for cells in data)

    best = max(SEPARATORS, key=merit)
    return best if merit(best)[0] >= 2 else None


@dataclass
class _Grid:
    path: PathLike
    separator: str
    first_line: int = 0
    first_column: int = 0

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        for number, line in _lines(self.path):
            if number >= self.first_line and (cells := _cells(line, self.separator)):
                yield number, cells[self.first_column :]

    def pass_over_labels(self, *, numbers_too: bool) -> None:
        """Skip titles and a header above the grid, and a column that names or counts its rows."""
        rows = list(islice(self.rows(), LINES_STUDIED))
        start = next(k for k, (_, cells) in enumerate(rows) if _is_data(cells))
        if numbers_too and _is_ruler([cells for _, cells in rows[start:]]):
            start += 1
        self.first_line, header = rows[start][0], rows[start - 1][1] if start else []
        firsts, width = [cells[0] for _, cells in rows[start:]], len(rows[start][1])
        named = len(header) == width and header[0].lower() in ("", "label")
        if not _numbers_in(firsts) or (numbers_too and header and (named or _counts(firsts))):
            self.first_column = 1
        dropped = [f"the lines before line {self.first_line}"] * bool(start)
        if dropped := dropped + ["the first column"] * self.first_column:
            remedy = "; --axes hw keeps any that are numbers" * numbers_too
            note(self.path, f"passed over as labels: {' and '.join(dropped)}{remedy}")

    def values(self, number: int, cells: list[str]) -> list[float]:
        odd = next((k for k, cell in enumerate(cells) if not NUMBER.fullmatch(cell)), None)
        if odd is not None:
            found = ascii(cells[odd][:40]) if cells[odd] else "nothing"
            place = f"line {number}, column {odd + self.first_column + 1}"
            raise refusal(self.path, f"{place} holds {found}, not a number")
        return [float(cell.replace(",", ".")) for cell in cells]

    def check_thousands(self) -> None:
        """Raise if a cell such as 1,234 may be a thousand or one, and no other cell settles it.

        So may 1.234 between semicolons, which go with decimal commas.
        """
        marks, doubtful = re.compile("[,.]" if self.separator == ";" else ","), None
        for number, cells in self.rows():
            for cell in filter(marks.search, cells):
                if not THOUSANDS.fullmatch(cell):
                    return
                doubtful = doubtful or f"line {number} holds {cell}"
        if doubtful:
            raise refusal(
                self.path,
                f"{doubtful}, which may be thousands or a fraction; save it with commas between "
                "the cells, decimal points, and no marks for thousands",
            )


def _counts(cells: list[str]) -> bool:
    """Return whether the cells run 0, 1, 2, ... or 1, 2, 3, ..."""
    return len(cells) > 2 and any(
        cells == [str(k + first) for k in range(len(cells))] for first in (0, 1)
    )


def _is_ruler(rows: list[list[str]]) -> bool:
    """Return whether the first row counts the columns, or has coordinates after an empty corner."""
    if len(rows) < 3:
        return False
    if rows[0][0]:
        return _counts(rows[0]) and rows[1] != rows[0]
    steps = np.diff([float(x.replace(",", ".")) for x in rows[0] if NUMBER.fullmatch(x)])
    names = [row[0] for row in rows]
    is_ordered = len(steps) > 1 and ((steps > 0).all() or (steps < 0).all())
    return bool(is_ordered) and len(set(names)) == len(names) > 3


def table_raster(path: PathLike, axes: str | None, limit: int | None) -> Raster:
    separator = separator_of(path)
    assert separator is not None
    grid = _Grid(path, separator)
    grid.pass_over_labels(numbers_too=axes is None)
    width = len(next(grid.rows())[1])
    bitmaps = axes is None and width == BITMAP_SIDE**2
    height = 0
    for height, (number, cells) in enumerate(islice(grid.rows(), limit if bitmaps else None), 1):
        if len(cells) != width:
            raise refusal(
                path,
                f"line {number} has {len(cells)} cells, but line {grid.first_line} has {width}",
            )
        check_size(path, *((height, 1, width) if bitmaps else (1, height, width)))
    grid.check_thousands()
    layout, values = Layout.of(path, (height, width), axes), np.empty((height, width))
    for row, (number, cells) in zip(values, grid.rows(), strict=False):
        row[:] = grid.values(number, cells)
    return layout.raster(values, limit)
