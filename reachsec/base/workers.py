"""Long computations: running their independent jobs on an executor, and showing their progress.

An executor is the user's `concurrent.futures.Executor`, or anything else with such a ``submit``
method. Results always come back in the order of the jobs, so they do not depend on the executor.
"""

import contextlib
import pickle
import sys
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Executor, Future, wait
from typing import Any, TypeVar

from reachsec.errors import ModelError

Job = TypeVar("Job")
Result = TypeVar("Result")

# A run that ends within this time prints nothing.
QUIET_SECONDS = 3.0


class Progress:
    """A progress bar on standard error, which appears only once a run has proved to be long.

    It is drawn only in a terminal or a notebook, and never into a file or a pipe. Use it in a
    ``with`` statement, which removes the bar at the end.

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
        self._is_watched = _is_watched(sys.stderr)
        self._bar: Any = None

    def advance(self, amount: int = 1, total: int | None = None) -> None:
        """Count an amount of work as done, and take in a better estimate of the `total`, if any."""
        if not self._is_watched:
            return
        self._done += amount
        if self._total is not None:
            expected = self._total if total is None else total
            self._total = max(self._done, expected)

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
            miniters=0,  # An amount of 0 then renews the time that is shown.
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


def _is_watched(stream: Any) -> bool:
    """Return whether a stream goes to a terminal, or to a notebook, which claims to be none."""
    if any(kind.__module__.startswith("ipykernel.") for kind in type(stream).__mro__):
        return True
    try:
        return bool(stream.isatty())
    except (AttributeError, ValueError):  # There is none, as under pythonw, or it is closed.
        return False


# This many jobs keep a cluster busy, and are few enough that memory does not grow with the run.
JOBS_IN_FLIGHT = 256


def run_jobs(
    function: Callable[[Job], Result],
    jobs: Iterable[Job],
    executor: Executor | None,
    progress: Progress | None = None,
) -> Generator[Result, None, None]:
    """Yield ``function(job)`` for each job in order, computed on the executor or, for None, here.

    The jobs are read only as they are needed. Closing the generator cancels those that are queued.
    The caller advances its `progress`, which is only kept in view here while a result is awaited.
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
                yield _awaited(pending.popleft(), progress)
        while pending:
            yield _awaited(pending.popleft(), progress)
    except PICKLING_ERRORS as error:
        if not _is_from_pickling(error, function):
            raise
        raise ModelError(
            f"executor cannot send the work to another process: {error}. Define your own detectors "
            "and attacks, and the functions of a true_plant, at the top level of a module, and "
            "keep lambdas, open files and locks out of them; or use threads"
        ) from error
    finally:
        for future in pending:
            future.cancel()


# While a result is awaited, a bar is renewed this often.
RENEWAL_SECONDS = 0.5


def _awaited(future: Future[Result], progress: Progress | None) -> Result:
    """Return a future's result, and show the progress even if that takes all of the run."""
    if progress is not None and isinstance(future, Future):
        while wait([future], RENEWAL_SECONDS).not_done and not future.cancelled():
            progress.advance(0)
    return future.result()


# Which of these `pickle` raises depends on the object, and on the version of Python.
PICKLING_ERRORS = (pickle.PicklingError, AttributeError, TypeError)


def _is_from_pickling(error: Exception, function: Callable[..., Any]) -> bool:
    """Return whether an error is the one that pickling a function gives, and not a job's own."""
    try:
        pickle.dumps(function)
    except PICKLING_ERRORS as pickling_error:
        return str(pickling_error) == str(error)
    return False


def job_results(
    function: Callable[[Job], Result], jobs: list[Job], executor: Executor | None, description: str
) -> list[Result]:
    """Return the list of ``function(job)`` for all the jobs, as `run_jobs` computes them.

    A long run shows a progress bar with this description.
    """
    results = []
    with (
        Progress(len(jobs), description) as progress,
        contextlib.closing(run_jobs(function, jobs, executor, progress)) as arriving_results,
    ):
        for result in arriving_results:
            results.append(result)
            progress.advance()
    return results
