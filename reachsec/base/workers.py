"""Long jobs: spreading them over an executor, and showing their progress."""

import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future
from typing import Any, TypeVar

from reachsec.errors import ModelError

Job = TypeVar("Job")
Result = TypeVar("Result")

QUIET_SECONDS = 3.0
# Enough to keep a cluster busy, and few enough that memory does not grow with the job.
JOBS_IN_FLIGHT = 256


class Progress:
    """A progress bar that appears only once a run has proved to be long."""

    def __init__(self, total: int, description: str) -> None:
        self._total, self._description = total, description
        self._done = 0
        self._start = time.monotonic()
        self._bar: Any = None

    def advance(self, amount: int = 1) -> None:
        """Count more work as done."""
        self._done += amount
        if self._bar is not None:
            self._bar.update(amount)
        elif self._done < self._total and time.monotonic() - self._start >= QUIET_SECONDS:
            from tqdm import tqdm

            self._bar = tqdm(
                desc=self._description,
                total=self._total,
                initial=self._done,
                leave=False,
                unit_scale=self._total > 1000,
            )

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()


def spread(
    function: Callable[[Job], Result], jobs: Iterable[Job], executor: Executor | None
) -> Iterator[Result]:
    """The result of each job, in order, computed here or on an executor."""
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
    with Progress(len(jobs), description) as progress:
        for result in spread(function, jobs, executor):
            results.append(result)
            progress.advance()
    return results
