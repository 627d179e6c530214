from itertools import chain, repeat
from types import SimpleNamespace

import pytest

from xbar_sort.errors import InputError
from xbar_sort.studies.sweep import cluster


@pytest.mark.parametrize(
    ("states", "stalls"), [(["paused", "running"], True), (["paused", "busy"], False), (["running"], False)]
)
def test_waiting_ends_only_if_a_pause_has_stopped_all_work(monkeypatch, states, stalls):
    monkeypatch.setattr(cluster, "_LOOK_EVERY_S", 0)
    monkeypatch.setattr(cluster, "_POLL_S", 0)
    client = SimpleNamespace(run=lambda *_, **__: dict(enumerate(states)))
    answers = chain(repeat(False, 20), [True])
    try:
        cluster.wait_until(client, lambda: next(answers))
    except InputError as error:
        assert stalls and "--memory-limit 0" in str(error)
    else:
        assert not stalls
