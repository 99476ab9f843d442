"""Threads and a progress bar for the classifier's solves."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from gbalign.models.latent_quadratic_problem import Problem

# Rows × rank², the operations in one factorisation.
_LEAST_THREADED_WORK = 1e10

# Finding the loaded libraries takes longer than a small fit.
_libraries = cache(ThreadpoolController)


def blas_threads(limit: int | None) -> AbstractContextManager[object]:
    """NumPy and SciPy each have a pool of threads, and between short calls the two starve each other."""
    return _libraries().limit(limits=limit, user_api="blas")


@contextmanager
def working_on(problem: Problem, description: str) -> Iterator[Callable[[], object]]:
    """Yield a function to call after each bandwidth."""
    threads = 1 if len(problem.points) * len(problem.anchors) ** 2 < _LEAST_THREADED_WORK else None
    with (
        blas_threads(threads),
        tqdm(desc=description, unit=" bandwidths", disable=None, delay=2, leave=False) as bar,
    ):
        yield bar.update
