"""The rows of a check, each appended as a line of JSON as soon as it is known."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

Row = dict[str, Any]
CHECKS, SOLVES, LAUNCHES = "checks.jsonl", "solves.jsonl", "launches.jsonl"
FILE_OF_KIND = {"row": SOLVES, **dict.fromkeys(("launch", "cost", "peak"), LAUNCHES)}


@dataclass(frozen=True)
class Results:
    """One run's part of a folder, which keeps the rows of earlier runs too."""

    folder: Path
    run: str

    def add(self, kind: str, **fields: Any) -> None:
        """Append a row, in one write, since several processes may do so at once."""
        line = json.dumps({"run": self.run, "kind": kind} | fields, default=str) + "\n"
        self.folder.mkdir(parents=True, exist_ok=True)
        with open(self.folder / FILE_OF_KIND.get(kind, CHECKS), "ab", buffering=0) as file:
            file.write(line.encode())

    def read(self) -> list[Row]:
        """Return the rows of this run."""
        start = json.dumps({"run": self.run})[:-1]
        paths = [self.folder / name for name in (CHECKS, SOLVES, LAUNCHES)]
        lines = [line for path in paths if path.exists() for line in path.read_text().splitlines()]
        return [json.loads(line) for line in lines if line.startswith(start)]
