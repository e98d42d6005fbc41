"""Long jobs: spreading them over an executor, and showing their progress."""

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

QUIET_SECONDS = 3.0
# Enough to keep a cluster busy, and few enough that memory does not grow with the job.
JOBS_IN_FLIGHT = 256


class Progress:
    """A progress bar that appears only once a run has proved to be long.

    Without a `total`, it is a count.
    """

    def __init__(self, total: int | None, description: str, unit: str = "job") -> None:
        self._total, self._description, self._unit = total, description, unit
        self._done = 0
        self._start = time.monotonic()
        self._bar: Any = None

    def advance(self, amount: int = 1, total: int | None = None) -> None:
        """Count more work as done, and take in a better estimate of the `total`."""
        self._done += amount
        if self._total is not None:
            self._total = max(self._done, self._total if total is None else total)
        if sys.stderr is None:  # as under pythonw
            return
        if self._bar is not None:
            self._bar.total = self._total
            self._bar.update(amount)
        elif self._done != self._total and time.monotonic() - self._start >= QUIET_SECONDS:
            from tqdm import tqdm

            self._bar = tqdm(
                desc=self._description,
                total=self._total,
                initial=self._done,
                leave=False,
                unit=self._unit,
                unit_scale=(self._total or 0) > 1000,
            )

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        if self._bar is not None:
            if (
                failure is None and self._total
            ):  # a search may end before the work that it allowed for
                self._bar.total = self._done
                self._bar.refresh()
            self._bar.close()


def spread(
    function: Callable[[Job], Result], jobs: Iterable[Job], executor: Executor | None
) -> Generator[Result, None, None]:
    """The result of each job, in order, computed here or on an executor.

    Closing the generator cancels the jobs that are queued.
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


def collect(
    function: Callable[[Job], Result], jobs: list[Job], executor: Executor | None, description: str
) -> list[Result]:
    """All results of `spread`, with a progress bar on long runs."""
    results = []
    running = contextlib.closing(spread(function, jobs, executor))
    with Progress(len(jobs), description) as progress, running as finished:
        for result in finished:
            results.append(result)
            progress.advance()
    return results
