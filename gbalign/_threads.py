"""Limit the threads that numerical libraries use: to one for small matrices, and to a user's `n_jobs`."""

import functools
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from numbers import Integral
from types import GeneratorType
from typing import Any, TypeVar, cast

from joblib import cpu_count
from threadpoolctl import ThreadpoolController

_Method = TypeVar("_Method", bound=Callable[..., Any])


class _BlasLimit:
    """BLAS has one limit for the whole process, so the lowest of all callers' holds until the last leaves."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._held: list[tuple[int, bool]] = []  # each limit, and whether it is a user's
        self._original = 1
        self._limiter: Any = None

    @contextmanager
    def hold(self, limit: int, *, users: bool) -> Iterator[int]:
        with self._lock:
            blas = _pools("blas")
            if not self._held:
                self._original = min((pool["num_threads"] for pool in blas.info()), default=1)
                self._limiter = blas.limit(limits=limit)
            elif limit < min(self._held)[0]:
                blas.limit(limits=limit)
            self._held.append((limit, users))
            allowed = min((count for count, own in self._held if own), default=self._original)
        try:
            yield allowed
        finally:
            with self._lock:
                self._held.remove((limit, users))
                if not self._held:
                    self._limiter.restore_original_limits()
                elif limit < min(self._held)[0]:
                    blas.limit(limits=min(self._held)[0])


_BLAS = _BlasLimit()


@functools.cache
def _pools(user_api: str) -> Any:
    return ThreadpoolController().select(user_api=user_api)


def one_thread() -> AbstractContextManager[int]:
    """Hold BLAS to one thread, and yield how many threads the caller may run in its place.

    On small matrices more are slower, and whole blocks of rows share out better.
    """
    return _BLAS.hold(1, users=False)


def thread_count(n_jobs: Any) -> int | None:
    """`n_jobs` as a number of threads: -1 is all cores, -2 all but one, and None the libraries' own limit."""
    if n_jobs is None:
        return None
    if not isinstance(n_jobs, Integral) or isinstance(n_jobs, bool) or n_jobs == 0:
        raise ValueError(f"n_jobs must be a number of threads, -1 for all cores, or None; got {n_jobs!r}.")
    count, cores = int(n_jobs), cpu_count()
    return min(count, cores) if count > 0 else max(cores + 1 + count, 1)


@contextmanager
def _at_most(count: int) -> Iterator[None]:
    with _BLAS.hold(count, users=True), _pools("openmp").limit(limits=count):
        yield


def thread_limit(n_jobs: Any) -> AbstractContextManager[None]:
    """Give BLAS, OpenMP and the callers of `one_thread` this many threads."""
    count = thread_count(n_jobs)
    return nullcontext() if count is None else _at_most(count)


def within_n_jobs(method: _Method) -> _Method:
    """Run an estimator's method, and each step of a generator that it returns, under its `n_jobs`."""

    @functools.wraps(method)
    def limited(self: Any, *arguments: Any, **options: Any) -> Any:
        with thread_limit(self.n_jobs):
            result = method(self, *arguments, **options)
        return _limited_steps(result, self.n_jobs) if isinstance(result, GeneratorType) else result

    return cast(_Method, limited)


def _limited_steps(steps: Iterator[Any], n_jobs: Any) -> Iterator[Any]:
    while True:
        with thread_limit(n_jobs):
            step = next(steps, None)
        if step is None:
            return
        yield step
