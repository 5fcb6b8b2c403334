import numpy as np
from threadpoolctl import threadpool_info, threadpool_limits

import bbdask as bb


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_tasks_get_one_blas_thread_and_the_caller_keeps_theirs():
    seen = bb.Statistic(lambda frame, weights: max(blas_threads()))
    with threadpool_limits(2, "blas"):
        post = bb.lossless(seen, np.arange(10.0), draws=4, seed=0)
        assert (post.draws == 1).all()
        assert blas_threads() == {2}
