"""A bar that shows how far along a job is, though nobody knows how many iterations it will take."""

import math

from tqdm.auto import tqdm

LAYOUT = "{desc}, {percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"
LARGEST_ERROR = 2.0  # in L1, between two measures of mass 1


class Bar:
    """A bar with an equal share for each problem, which fills as its log error nears log tol."""

    def __init__(self, name: str, problems: int, tol: float, max_iter: int) -> None:
        self._name, self._tol, self._max_iter = name, tol, max_iter
        self._solved = self._iterations = 0
        self._bar = tqdm(desc=name, total=max(problems, 1), bar_format=LAYOUT, miniters=0)

    def report(self, problems: int, iterations: int, error: float) -> None:
        """Show the progress of this many problems, which are being solved together."""
        share = iterations / self._max_iter
        if 0 < self._tol < LARGEST_ERROR and error < LARGEST_ERROR:
            gained = math.log(max(error, self._tol) / LARGEST_ERROR)
            share = max(share, gained / math.log(self._tol / LARGEST_ERROR))
        self._bar.set_description_str(
            f"{self._name}: {self._iterations + iterations} iterations", refresh=False
        )
        self._bar.set_postfix_str(f"error {error:.1e}, tol {self._tol:g}", refresh=False)
        reached = min(self._solved + problems * share, self._bar.total)
        self._bar.update(max(reached - self._bar.n, 0))

    def finish(self, problems: int, iterations: int) -> None:
        self._solved += problems
        self._iterations += iterations

    def __enter__(self) -> "Bar":
        return self

    def __exit__(self, error: object, *_: object) -> None:
        if error is None:
            self._bar.n = self._bar.total
        self._bar.close()
