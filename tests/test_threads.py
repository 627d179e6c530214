"""A sort's limits on threads do not reach the caller's other threads, and do not outlast it."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from threadpoolctl import threadpool_info, threadpool_limits

from xbar_sort.threads import ordered_map, reproducible_threads


def on_a_new_thread(function):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()


def limits():
    return torch.get_num_threads(), on_a_new_thread(torch.get_num_threads), threadpool_info()


@pytest.fixture(autouse=True)
def three_threads():
    before = torch.get_num_threads()
    with threadpool_limits(3, "blas"):
        torch.set_num_threads(3)
        yield
        torch.set_num_threads(before)


def test_only_the_sorts_own_threads_are_limited():
    before = limits()
    with pytest.raises(KeyError), reproducible_threads():
        assert set(ordered_map(lambda _: torch.get_num_threads(), range(20))) == {torch.get_num_threads()} == {1}
        assert on_a_new_thread(torch.get_num_threads) == 3
        raise KeyError
    assert limits() == before


def test_sorts_that_overlap_keep_their_limits_and_put_the_callers_back():
    before, began, may_end = limits(), threading.Event(), threading.Event()

    def later_sort():
        with reproducible_threads():
            began.set()
            may_end.wait(60)
            return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with ThreadPoolExecutor(1) as pool:
        with reproducible_threads():
            later = pool.submit(later_sort)
            began.wait(60)
        may_end.set()
        assert later.result() <= {1}
    assert limits() == before
