"""BLAS has one thread during a fit, and its own number afterwards, whichever thread fits."""

from concurrent.futures import ThreadPoolExecutor

import scipy.linalg  # noqa: F401
from threadpoolctl import threadpool_info, threadpool_limits

from fdalag.parallel.resources import _blas_libraries, single_blas


def threads():
    ours = {each["filepath"] for each in _blas_libraries().info()}
    return {each["num_threads"] for each in threadpool_info() if each["filepath"] in ours}


def test_one_thread_may_set_the_limit_and_another_lift_it():
    with threadpool_limits(2), ThreadPoolExecutor(1) as other:
        before, first, second = threads(), single_blas(), single_blas()
        other.submit(first.__enter__).result()
        during = threads()
        with second:
            other.submit(first.__exit__, None, None, None).result()
            assert threads() == during == {1}
        assert threads() == before
