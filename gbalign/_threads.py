"""Hold BLAS to one thread: on small matrices more are slower, and whole blocks of rows share out better."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from threadpoolctl import ThreadpoolController


class _Limit:
    """The limit is the whole process's, so with callers in several threads the last to leave lifts it."""

    def __init__(self) -> None:
        self._lock, self._callers, self._allowed = threading.Lock(), 0, 1
        self._blas: Any = None
        self._limiter: Any = None

    @contextmanager
    def __call__(self) -> Iterator[int]:
        """Yield the number of threads that BLAS had been allowed."""
        with self._lock:
            if not self._callers:
                self._blas = self._blas or ThreadpoolController().select(user_api="blas")
                self._allowed = min((pool["num_threads"] for pool in self._blas.info()), default=1)
                self._limiter = self._blas.limit(limits=1)
            self._callers += 1
        try:
            yield self._allowed
        finally:
            with self._lock:
                self._callers -= 1
                if not self._callers:
                    self._limiter.restore_original_limits()


one_thread = _Limit()
