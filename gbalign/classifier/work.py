"""Threads and a progress bar for the classifier's solves."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext

from tqdm.auto import tqdm

from gbalign._threads import one_thread
from gbalign.classifier.problem import Problem

# Rows × rank², the operations in one factorisation.
_LEAST_THREADED_WORK = 1e10


@contextmanager
def working_on(problem: Problem, description: str) -> Iterator[Callable[[], object]]:
    """Yield a function to call after each bandwidth."""
    # NumPy and SciPy each have a pool of threads, and between short calls the two starve each other.
    small = len(problem.points) * len(problem.anchors) ** 2 < _LEAST_THREADED_WORK
    with (
        one_thread() if small else nullcontext(),
        tqdm(desc=description, unit=" bandwidths", disable=None, delay=1, leave=False) as bar,
    ):
        yield bar.update
