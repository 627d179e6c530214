from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

from tests.helpers import costed_chips
from xbar_sort.cost.schedule import label_delays, make_schedule
from xbar_sort.sorting.preprocessing.band_pass import BAND_HZ


def scheduled(keys, cycles=0, **changes):
    program, arrays = costed_chips.build({"mapping.scheme": "time-multiplexed", "core.columns": 12} | keys)
    activity = replace(costed_chips.estimated(program, 0), operations={"scan": cycles})
    workload = costed_chips.workload_of(program, arrays, activity, **changes)
    return program.chip, workload.backend, make_schedule(program.chip, workload)


def test_two_cores_of_two_reads_by_hand():
    chip, backend, schedule = scheduled({})
    # 30 ns of front end; a read of 127 ns and three conversions of 10 ns; a cycle to scale, two to add.
    np.testing.assert_allclose(schedule.starts_s, np.array([30, 187, 30, 187]) * 1e-9)
    np.testing.assert_allclose(schedule.stops_s, np.array([187, 344, 187, 344]) * 1e-9)
    np.testing.assert_allclose(schedule.sums_s, 374e-9)
    assert schedule.max_rate_hz == pytest.approx(1 / 314e-9)
    work_s = (2 * 3 * 60 + 5 * 3 + 3 * 39) * 10e-9
    assert sum(label_delays(chip, backend, schedule).values()) == pytest.approx(45 / 30e3 + 374e-9 + work_s)


@pytest.mark.parametrize(
    ("keys", "cycles", "limit", "remedy"),
    [
        ({"inputs.read_time_s": 20e-6}, 0, "the reads", {"inputs.read_time_s": 10e-6}),
        ({"adc.conversion_time_s": 10e-6}, 0, "the ADCs", {"adc.per_core": 3}),
        (
            {"circuits.clock_hz": 1.5e5, "circuits.decision_lanes": 4},
            0,
            "partial sums",
            {"circuits.clock_hz": 2e5},
        ),
        ({"circuits.decision_lanes": 1}, 10**10, "the decision logic", {"circuits.decision_lanes": 2}),
    ],
)
def test_the_limit_is_named_and_its_remedy_works(keys, cycles, limit, remedy):
    slow, fixed = scheduled(keys, cycles)[2], scheduled(keys | remedy, cycles)[2]
    assert limit in slow.limit and next(iter(remedy)) in slow.limit
    assert slow.max_rate_hz < costed_chips.RATE <= fixed.max_rate_hz


def test_decision_logic_that_is_not_fixed_grows_until_it_keeps_up():
    # In a minute, 6e10 cycles of 10 ns would keep 10 lanes busy, and the partial sums add a little.
    idle, busy, swamped = (scheduled({}, cycles)[2] for cycles in (0, 6 * 10**10, 10**14))
    assert (idle.decision_lanes, busy.decision_lanes, swamped.decision_lanes) == (1, 21, 4096)
    assert busy.max_rate_hz == pytest.approx(2.1 * costed_chips.RATE, rel=1e-3)
    assert swamped.max_rate_hz < costed_chips.RATE and "clock_hz" in swamped.limit


def test_the_band_pass_delay_is_the_front_ends():
    sections = signal.butter(2, BAND_HZ, "bandpass", fs=30e3, output="sos")
    frames = sum(signal.group_delay((part[:3], part[3:]), [1000], fs=30e3)[1][0] for part in sections)
    delays = label_delays(*scheduled({}, band_pass=True))
    assert delays["band_pass"] == pytest.approx(frames / 30e3, rel=0.02)
