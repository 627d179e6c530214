"""Using every core without letting their number change a result."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

import torch
from threadpoolctl import threadpool_limits

# So many spans are worked on at a time, so that the host prepares one while the device runs another.
CHUNKS_AT_ONCE = 2

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_pool: ContextVar[tuple[ThreadPoolExecutor, int] | None] = ContextVar("pool", default=None)


@contextmanager
def reproducible_threads(device: torch.device | None = None) -> Iterator[None]:
    """Run each numerical call on one thread, and give torch's threads to ``ordered_map`` instead.

    A sum that is split over threads rounds differently, and an ADC turns that into another code. For a
    GPU there are only as many threads as its memory is shared between.
    """
    count = torch.get_num_threads()
    workers = count if device is None or device.type == "cpu" else min(count, CHUNKS_AT_ONCE)
    torch.set_num_threads(1)
    try:
        with (
            threadpool_limits(1),
            ThreadPoolExecutor(workers, initializer=torch.set_num_threads, initargs=(1,)) as pool,
        ):
            token = _pool.set((pool, workers))
            try:
                yield
            finally:
                _pool.reset(token)
    finally:
        torch.set_num_threads(count)


def ordered_map(function: Callable[[_Item], _Result], items: Iterable[_Item]) -> Iterator[_Result]:
    """``map``, on several threads inside ``reproducible_threads``, with few items in memory at once."""
    current = _pool.get()
    if current is None or current[1] == 1:
        yield from map(function, items)
        return
    pool, count = current
    waiting: deque[Future[_Result]] = deque()
    for item in items:
        waiting.append(pool.submit(function, item))
        if len(waiting) > 2 * count:
            yield waiting.popleft().result()
    while waiting:
        yield waiting.popleft().result()
