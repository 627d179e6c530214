"""NWB Units tables, and text tables of times and units."""

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from spikeinterface.core import append_recordings

import xbar_sort as xs
from tests.helpers import small_probe as probe
from xbar_sort.io.sortings.formats import read_templates
from xbar_sort.io.sortings.spike_times import Clock
from xbar_sort.io.sortings.spike_vectors import write_spikes_csv
from xbar_sort.sorting.inputs.user_templates import load_templates

TRAINS = probe.random_trains()
TRACES = probe.planted(TRAINS)
RECORDING, PAIRS = probe.recording(TRACES), probe.pairs(TRAINS)
TIMES = {"time_s": 1, "Spike time (ms)": 1e3, "timestamp [µs]": 1e6, "seconds": 1, "t_s": 1, "timeInMs": 1e3}


def trains(sorting, segment=0):
    return [sorting.get_unit_spike_train(unit, segment).tolist() for unit in sorting.unit_ids]


def table(folder, text, encoding="utf-8"):
    (folder / "spikes.csv").write_bytes(text.encode(encoding))
    return folder / "spikes.csv"


def seconds(scale=1.0, start_s=0.0):
    return "time_s,unit\n" + "".join(f"{start_s + scale * frame / probe.RATE},{unit}\n" for frame, unit in PAIRS)


def write_nwb(path, times_s, start_s=None, timestamps=None, **columns):
    with h5py.File(path, "w") as file:
        file["units/spike_times"], file["units/id"] = np.concatenate(times_s), 10 + np.arange(len(times_s))
        file["units/spike_times_index"] = np.cumsum([len(train) for train in times_s]).astype(np.uint16)
        for name, values in columns.items():
            file[f"units/{name}"] = values
        if start_s is not None or timestamps is not None:
            series = file.create_group("acquisition/raw")
            series.attrs["neurodata_type"], series["data"] = "ElectricalSeries", TRACES
            if timestamps is None:
                series.create_dataset("starting_time", data=start_s).attrs["rate"] = probe.RATE
            else:
                series["timestamps"] = timestamps
    return path


@given(
    spikes=st.lists(st.tuples(st.integers(0, 10**9), st.integers(-1, 300)), min_size=1, max_size=20),
    column=st.sampled_from(sorted(TIMES)),
    unit=st.sampled_from(["unit", "Cluster ID", "neuron"]),
    delimiter=st.sampled_from(",;\t"),
    comma=st.booleans(),
    swapped=st.booleans(),
    title=st.sampled_from(["", "Mouse 3, day 2\n\n", "# exported\n"]),
    ending=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_a_table_reads_the_same_however_it_is_saved(
    tmp_path_factory, spikes, column, unit, delimiter, comma, swapped, title, ending, encoding
):
    mark = "," if comma and delimiter != "," else "."
    rows = [(column, unit), *((f"{us / 1e6 * TIMES[column]:.6f}".replace(".", mark), str(id_)) for us, id_ in spikes)]
    text = title + ending.join(delimiter.join(row[::-1] if swapped else row) for row in rows)
    read = read_templates(table(tmp_path_factory.mktemp("table"), text, encoding))
    np.testing.assert_allclose(read.times, [us / 1e6 for us, _ in spikes], rtol=1e-12)
    assert read.unit_ids[read.unit_indices].tolist() == [id_ for _, id_ in spikes]


@given(st.sampled_from(["", "time_s,unit\n", "frame;cell\n"]), st.text("0123456789,;.-e#\"' \n\tx\0"))
def test_any_text_gives_spikes_or_one_line(tmp_path_factory, header, body):
    try:
        read = read_templates(table(tmp_path_factory.mktemp("table"), header + body))
    except xs.InputError as error:
        assert "\n" not in str(error)
    else:
        assert np.isfinite(read.times).all() and len(read.times) == len(read.unit_indices) > 0


@pytest.mark.parametrize(
    ("text", "message"),
    [
        *(
            (f"{name},unit\n1.5,1", "does not say what it counts")
            for name in ("time", "spike_times", "ts", "Timestamps")
        ),
        ("0.5,1\n0.7,2", "names no columns"),
        ("time_s,unit\n", "lists no spike"),
        ("time_s,unit\n0,5,1", "line 2 has more fields"),
        ("time_ms;unit\n1,234;1\n987;1", "decimals or thousands"),
        ("sample,unit\n12.000,1", "whole number"),
        ("sample,unit\n0.25,1", "whole number"),
        ("time_s,unit\n1,1\n#N/A,2", "line 3: the time"),
        ("time_s,unit\n1,1\n2,", "line 3: the unit"),
        ("time_s,unit,cluster\n1,1,2", "keep one"),
        ("channel,unit,time_s\n1,1,0.5\n2,1,0.6", "channel by channel"),
    ],
)
def test_an_ambiguous_table_gets_a_message(tmp_path, text, message):
    with pytest.raises(xs.InputError, match=message):
        read_templates(table(tmp_path, text))


def test_our_own_table_comes_back_with_its_segments_and_ids(tmp_path):
    both = {"#0": TRAINS[0], "=A1": TRAINS[1], "007": TRAINS[2]}
    sorting = type(probe.labels(TRAINS)).from_unit_dict([both, both], probe.RATE)
    write_spikes_csv(sorting, tmp_path / "spikes.csv")
    read = load_templates(tmp_path / "spikes.csv", append_recordings([RECORDING, RECORDING]))
    assert all(read.get_unit_spike_train(unit, 1).tolist() == train.tolist() for unit, train in both.items())


@pytest.mark.parametrize("start_s", [0.0, 0.25])
def test_the_traces_decide_which_clock_a_table_is_on(tmp_path, start_s):
    shifted = probe.recording(TRACES)
    shifted.shift_times(0.25)
    assert trains(load_templates(table(tmp_path, seconds(start_s=start_s)), shifted)) == [t.tolist() for t in TRAINS]


@pytest.mark.parametrize("wrong", [{"scale": 1e3}, {"scale": 1e-3}, {"start_s": 0.5}, {"start_s": 100}])
def test_times_in_another_unit_or_from_another_start_are_refused(tmp_path, wrong):
    with pytest.raises(xs.InputError, match="their unit of time"):
        load_templates(table(tmp_path, seconds(**wrong)), RECORDING)


@pytest.mark.parametrize("clock", ["none", "start", "pause"])
def test_nwb_units_are_placed_by_the_clock_of_their_file(tmp_path, clock):
    frames = np.arange(probe.LENGTH)
    stamps = frames / probe.RATE + {"none": 0, "start": 7.5, "pause": 7.5 + 2 * (frames > 9000)}[clock]
    series = {"none": {}, "start": {"start_s": 7.5}, "pause": {"timestamps": stamps}}[clock]
    read = load_templates(write_nwb(tmp_path / "a.nwb", [stamps[train] for train in TRAINS], **series), RECORDING)
    assert read.unit_ids.tolist() == [10, 11, 12] and trains(read) == [train.tolist() for train in TRAINS]


def test_nwb_names_are_kept_and_noise_and_later_spikes_left_out(tmp_path):
    columns = {"unit_name": ["a", "b", "c"], "quality": ["good", "Noise", "mua"]}
    path = write_nwb(tmp_path / "a.nwb", [train / probe.RATE for train in TRAINS], **columns)
    with pytest.warns(xs.XbarWarning, match="outside the recording"):
        read = load_templates(path, RECORDING.frame_slice(0, 20_000))
    assert read.unit_ids.tolist() == ["a", "c"] and trains(read) == [t[t < 20_000].tolist() for t in TRAINS[::2]]
    with pytest.raises(xs.InputError, match="give their recording"):
        xs.compile_templates(path)


@given(st.lists(st.sampled_from([1, 1, 1, 50]), min_size=2, max_size=40), st.floats(-0.4, 0.4))
def test_timestamps_give_back_their_samples(steps, jitter):
    stamps = np.cumsum(steps) / 100
    clock = Clock(len(stamps), 100.0, timestamps=lambda start, stop: stamps[start:stop])
    assert clock.samples_at(stamps + jitter / 100).tolist() == list(range(len(stamps)))
    assert (clock.samples_at(stamps[np.array(steps) == 50] - 0.2) == -1).all()


@pytest.mark.slow
def test_they_serve_as_templates_comparison_and_truth(tmp_path):
    csv, nwb = table(tmp_path, seconds()), write_nwb(tmp_path / "a.nwb", [train / probe.RATE for train in TRAINS])
    agreement = xs.sort(RECORDING, csv, "ideal", compare_with=nwb).agreement["given"]
    assert agreement["partner"].to_dict() == {10: 0, 11: 1, 12: 2} and agreement["f1"].min() > 95
    assert xs.search_chips(RECORDING, ground_truth=nwb, trials=1, check_chips=1).ideal_f1 > 95
