"""Handing a sweep's points to a cluster, and collecting each as it finishes."""

from collections import Counter, deque
from collections.abc import Hashable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError

from distributed import Client, Future, KilledWorker, as_completed

from xbar_sort.errors import InputError
from xbar_sort.studies.sweep import tasks
from xbar_sort.studies.sweep.cluster import wait_until
from xbar_sort.studies.sweep.grid import Setting
from xbar_sort.studies.sweep.records import Point
from xbar_sort.studies.sweep.tasks import SweepJob, UnfitWorkerError

_KILLED = "its worker died each time that it ran; it may need more memory, so try fewer workers or a shorter recording"
_KEPT = "the finished points are saved, and a rerun resumes"


def run_points(
    client: Client, job: SweepJob, settings: Sequence[Setting], wanted: Mapping[int, Sequence[int]]
) -> Iterator[Point]:
    """Run the seeds that ``wanted`` lists for each setting's index, and yield the points as they finish."""
    suspects: dict[int, list[int]] = {}
    try:
        for point in _side_by_side(client, job, settings, wanted):
            if point.error == _KILLED:
                suspects.setdefault(point.setting, []).append(point.seed)
            else:
                yield point
        # Dask blames a death on every task that the worker was given, so each of them gets a turn alone.
        for index, seeds in suspects.items():
            surveyed = client.submit(tasks.set_up_data, job, settings[index], pure=False)
            compiled = client.submit(tasks.compile_setting, job, settings[index], surveyed, pure=False)
            for seed in seeds:
                future = client.submit(
                    tasks.run_point, job, settings[index], index, seed, surveyed, compiled, pure=False
                )
                wait_until(client, future.done)
                yield _collect(future, index, seed)
    except (CancelledError, OSError):
        raise InputError(f"the scheduler went away; {_KEPT}") from None


def _side_by_side(
    client: Client, job: SweepJob, settings: Sequence[Setting], wanted: Mapping[int, Sequence[int]]
) -> Iterator[Point]:
    waiting, running = deque(_submissions(settings, wanted)), as_completed(loop=client.loop)
    points: dict[Future, tuple[int, int]] = {}
    left: Counter[int] = Counter()
    while waiting or left:
        # Enough settings to keep every worker busy, and few enough that their programs fit in memory.
        room = 2 * len(client.nthreads()) + 2 - len(left)
        for _ in range(min(room, len(waiting))):
            index, is_first = waiting.popleft()
            setting, place = settings[index], {"pure": False, "priority": len(waiting)}
            if is_first:
                surveyed = client.submit(tasks.set_up_data, job, setting, **place)
            compiled = client.submit(tasks.compile_setting, job, setting, surveyed, **place)
            for seed in wanted[index]:
                future = client.submit(tasks.run_point, job, setting, index, seed, surveyed, compiled, **place)
                points[future] = index, seed
                running.add(future)
            left[index] = len(wanted[index])
        wait_until(client, running.has_ready)
        future = next(running)
        index, seed = points.pop(future)
        yield _collect(future, index, seed)
        left -= Counter([index])


def _submissions(settings: Sequence[Setting], wanted: Mapping[int, Sequence[int]]) -> Iterator[tuple[int, bool]]:
    """Order the settings so that those which share templates follow each other, and mark the first of each group."""
    groups: dict[Hashable, list[int]] = {}
    for index in wanted:
        groups.setdefault(tasks.setup_key(settings[index]), []).append(index)
    return ((index, index == group[0]) for group in groups.values() for index in group)


def _collect(future: Future, index: int, seed: int) -> Point:
    """Tasks return their own failures. What they raise is a fault of the cluster, and no finding about the chip."""
    try:
        return future.result()
    except KilledWorker:
        return Point(setting=index, seed=seed, error=_KILLED)
    except UnfitWorkerError as error:
        raise InputError(f"{error}; {_KEPT}") from None
    except (ImportError, RuntimeError) as error:
        cause = " ".join(str(error).split())[:200]
        raise InputError(
            f"the cluster cannot run the sweep ({cause}); install this release of xbar-sort for the scheduler "
            "and every worker"
        ) from error
