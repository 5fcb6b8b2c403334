from concurrent.futures import ThreadPoolExecutor

import numpy as np
from threadpoolctl import threadpool_info, threadpool_limits

import bbdask as bb
from bbdask.runtime import process


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_tasks_get_one_blas_thread_and_the_caller_keeps_theirs():
    seen = bb.Statistic(lambda frame, weights: max(blas_threads()))
    with threadpool_limits(2, "blas"):
        post = bb.lossless(seen, np.arange(10.0), draws=4, seed=0)
        assert (post.draws == 1).all()
        assert blas_threads() == {2}


def test_every_thread_limits_its_own_openmp():
    import sklearn.utils  # noqa: F401  # it brings an OpenMP

    def openmp():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "openmp"}

    def second_task():
        with threadpool_limits(3, "openmp"):
            with process.tuned_process():
                inside = openmp()
            return inside, openmp()

    process._libraries.cache_clear()
    with process.tuned_process(), ThreadPoolExecutor(1) as pool:
        assert pool.submit(second_task).result() == ({1}, {3})
