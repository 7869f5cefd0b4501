"""Keeping NumPy's threads out of the way."""

from contextlib import AbstractContextManager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


@cache
def thread_pools() -> Any:
    """Finding them takes a while, so call this before any timing starts."""
    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager[Any]:
    """For small matrices, where BLAS's idle threads would spin on a network's cores."""
    limit: AbstractContextManager[Any] = thread_pools().limit(limits=1, user_api="blas")
    return limit
