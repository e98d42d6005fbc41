"""Long computations: running their independent jobs on an executor, and showing their progress.

An executor is the user's `concurrent.futures.Executor`, or anything else with such a ``submit``
method. Results always come back in the order of the jobs, so they do not depend on the executor.
"""

import contextlib
import sys
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Executor, Future
from typing import Any, TypeVar

from reachsec.errors import ModelError

Job = TypeVar("Job")
Result = TypeVar("Result")

# A run that ends within this time prints nothing.
QUIET_SECONDS = 3.0


class Progress:
    """A progress bar on standard error, which appears only once a run has proved to be long.

    Use it in a ``with`` statement, which removes the bar at the end.

    Parameters
    ----------
    total : int or None
        The amount of work that is expected. With None, a count is shown in place of a bar.
    description : str
        The words in front of the bar.
    unit : str
        What the work is counted in.
    """

    def __init__(self, total: int | None, description: str, unit: str = "job") -> None:
        self._total = total
        self._description = description
        self._unit = unit
        self._done = 0
        self._start_time = time.monotonic()
        self._bar: Any = None

    def advance(self, amount: int = 1, total: int | None = None) -> None:
        """Count an amount of work as done, and take in a better estimate of the `total`, if any."""
        self._done += amount
        if self._total is not None:
            expected = self._total if total is None else total
            self._total = max(self._done, expected)

        if sys.stderr is None:  # There is nowhere to draw, as under pythonw.
            return
        if self._bar is not None:
            self._bar.total = self._total
            self._bar.update(amount)
        elif self._done != self._total and time.monotonic() - self._start_time >= QUIET_SECONDS:
            self._bar = self._new_bar()

    def _new_bar(self) -> Any:
        from tqdm import tqdm

        has_large_total = self._total is not None and self._total > 1000
        return tqdm(
            desc=self._description,
            total=self._total,
            initial=self._done,
            leave=False,
            unit=self._unit,
            unit_scale=has_large_total,
        )

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, exception_type: object, *_: object) -> None:
        if self._bar is None:
            return
        if exception_type is None and self._total:
            # A search may end before the work that it allowed for, and its bar should end full.
            self._bar.total = self._done
            self._bar.refresh()
        self._bar.close()


# This many jobs keep a cluster busy, and are few enough that memory does not grow with the run.
JOBS_IN_FLIGHT = 256


def run_jobs(
    function: Callable[[Job], Result], jobs: Iterable[Job], executor: Executor | None
) -> Generator[Result, None, None]:
    """Yield ``function(job)`` for each job in order, computed on the executor or, for None, here.

    The jobs are read only as they are needed. Closing the generator cancels those that are queued.
    """
    if executor is None:
        yield from map(function, jobs)
        return
    if isinstance(executor, type) or not hasattr(executor, "submit"):
        raise ModelError(
            f"executor must be a concurrent.futures.Executor or None, got {executor!r:.60}"
        )

    pending: deque[Future[Result]] = deque()
    try:
        for job in jobs:
            pending.append(executor.submit(function, job))
            if len(pending) >= JOBS_IN_FLIGHT:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()


def job_results(
    function: Callable[[Job], Result], jobs: list[Job], executor: Executor | None, description: str
) -> list[Result]:
    """Return the list of ``function(job)`` for all the jobs, as `run_jobs` computes them.

    A long run shows a progress bar with this description.
    """
    results = []
    with (
        Progress(len(jobs), description) as progress,
        contextlib.closing(run_jobs(function, jobs, executor)) as arriving_results,
    ):
        for result in arriving_results:
            results.append(result)
            progress.advance()
    return results
