import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from probeinterface import Probe, ProbeGroup, write_prb, write_probeinterface
from scipy.io import savemat
from spikeinterface.core import NumpyRecording

from xbar_sort.errors import InputError, XbarWarning
from xbar_sort.io.probes.geometry import apply_probe
from xbar_sort.io.probes.prb import read_prb

# Contacts 0, 1 and 2 are wired to channels 3, 0 and 1. Channel 2 is not connected.
POSITIONS, WIRING = np.array([[0.0, 0], [16, 20], [0, 40]]), np.array([3, 0, 1])


@pytest.fixture
def four():
    return NumpyRecording(np.arange(8).reshape(2, 4), 30000, channel_ids=list("abcd"))


def probe(wiring=WIRING, unit="um", scale=1):
    made = Probe(si_units=unit)
    made.set_contacts(POSITIONS / scale, shape_params={"radius": 5 / scale})
    if wiring is not None:
        made.set_device_channel_indices(wiring)
    group = ProbeGroup()
    group.add_probe(made)
    return group


def write_chan_map(path, modern):
    columns = {"chanMap": [4, 1, 2, 3], "connected": [1, 1, 1, 0], "xcoords": [0, 16, 0, 9], "ycoords": [0, 20, 40, 9]}
    if not modern:
        return savemat(path, columns)
    with h5py.File(path, "w", userblock_size=512) as file:
        file.update({name: np.array([column], float) for name, column in columns.items()})


KILOSORT_4 = '{"chanMap": [3, 0, 1], "xc": [0, 16, 0], "yc": [0, 20, 40], "kcoords": [0.0, 0.0, 0.0], "n_chan": 3}'
UPRIGHT = "channel_groups = {0: {'channels': [3, 0, 1], 'geometry': [(0, 7, 0), (16, 7, 20), (0, 7, 40)]}}"
COMPUTED = """# -*- coding: latin-1 -*-  sonde à 3 canaux
import numpy as np
channels = [3] + list(range(2))
channel_groups = {}
channel_groups[1] = dict(channels=channels, geometry={c: (16 * (i % 2), 20 * i) for i, c in enumerate(channels)})
"""


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("p.json", lambda path: write_probeinterface(path, probe())),
        ("p.json", lambda path: write_probeinterface(path, probe(unit="mm", scale=1000))),
        ("p.json", lambda path: path.write_text(KILOSORT_4)),
        ("p.json", lambda path: path.write_bytes(KILOSORT_4.replace(" ", "\xa0").encode("cp1252"))),
        ("p.prb", lambda path: write_prb(path, probe())),
        ("p.prb", lambda path: path.write_text(UPRIGHT.replace("'", "\u2019"), encoding="utf-8")),
        ("p.PRB", lambda path: path.write_bytes(COMPUTED.replace("\n", "\r\n").encode("latin-1"))),
        ("p.mat", lambda path: write_chan_map(path, False)),
        ("p.mat", lambda path: write_chan_map(path, True)),
    ],
)
def test_every_form_gives_the_same_probe(four, tmp_path, name, write):
    write(tmp_path / name)
    wired = apply_probe(four, tmp_path / name)
    assert wired.channel_ids.tolist() == ["a", "b", "d"]
    assert wired.get_traces()[0].tolist() == [0, 1, 3]
    np.testing.assert_allclose(wired.get_channel_locations(), POSITIONS[[1, 2, 0]])


def test_unwired_contacts_must_be_as_many_as_the_channels(four, tmp_path):
    write_probeinterface(tmp_path / "p.json", probe(None))
    with pytest.raises(InputError, match="3 unwired contacts for 4 channels"):
        apply_probe(four, tmp_path / "p.json")
    with pytest.warns(XbarWarning, match="no wiring"):
        wired = apply_probe(four.select_channels(list("abc")), tmp_path / "p.json")
    np.testing.assert_array_equal(wired.get_channel_locations(), POSITIONS)


def test_groups_with_their_own_origins_are_moved_apart(four, tmp_path):
    text = "channel_groups = {g: {'channels': [2*g, 2*g+1], 'geometry': [(0, 0), (0, 20)]} for g in range(2)}"
    (tmp_path / "p.prb").write_text(text)
    wired = apply_probe(four, tmp_path / "p.prb")
    assert wired.get_channel_groups().tolist() == [0, 0, 1, 1]
    assert np.ptp(wired.get_channel_locations()[:, 0]) >= 1000


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("channel_groups = {0: {'channels': [0, 4]}}", "channel 4, counted from 0"),
        ("channel_groups = {0: {'channels': [0, 1]}, 1: {'channels': [1]}}", "channel 1 twice"),
        ("channel_groups = {0: {'channels': [0, 1], 'geometry': {0: (0, 0)}}}", "no position for channel 1"),
        ("channel_groups = {0: {'channels': [0], 'geometry': {0: (0,5, 1,5)}}}", "decimals with a point"),
        ("channel_groups = {0: {'channels': [0, 1}}", "line 1"),
        ("radius = 100", "sets no channel_groups"),
        ("\nopen('made', 'w')", "line 2.*never run"),
        ("x = [0] * 10**9", "never run"),
        ("for a in range(99999):\n for b in range(99999): pass", "far more than a probe"),
    ],
)
def test_bad_prb_files_get_one_line(four, tmp_path, monkeypatch, text, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "p.prb").write_text(text)
    with pytest.raises(InputError, match=message):
        apply_probe(four, "p.prb")
    assert not (tmp_path / "made").exists()


def test_real_probes(data_folder):
    def on(num_channels, name):
        return apply_probe(NumpyRecording(np.zeros((2, num_channels)), 30000), data_folder / "probes" / name)

    assert on(4, "tetrode_striatum.prb").get_channel_locations()[1].tolist() == [100, 1400]
    assert set(range(385)) - set(on(385, "neuropixPhase3B2_kilosortChanMap.mat").channel_ids) == {191, 384}
    with pytest.warns(XbarWarning, match="no wiring"):
        assert on(32, "A1x32-Poly3-10mm-50-177.json").get_channel_locations()[0].tolist() == [0, 450]


LITERALS = st.recursive(
    st.integers(-999, 999) | st.floats(-1e6, 1e6) | st.text("ab #'\"\\\u2019", max_size=4),
    lambda inner: (
        st.lists(inner, max_size=3) | st.tuples(inner, inner) | st.dictionaries(st.integers(), inner, max_size=3)
    ),
    max_leaves=8,
)


@given(LITERALS)
def test_any_literal_in_a_prb_file_reads_back(tmp_path_factory, value):
    path = tmp_path_factory.mktemp("probe") / "a.prb"
    path.write_text(f"value = {value!r}", encoding="utf-8")
    assert read_prb(path) == {"value": value}


@given(st.integers(0, len(UPRIGHT)), st.integers(0, 9), st.text("[](){}:,'-.*019x", max_size=3))
def test_a_mistyped_prb_file_gives_a_probe_or_one_line(tmp_path_factory, at, cut, typed):
    path = tmp_path_factory.mktemp("probe") / "a.prb"
    path.write_text(UPRIGHT[:at] + typed + UPRIGHT[at + cut :])
    try:
        assert 1 <= apply_probe(NumpyRecording(np.zeros((2, 4)), 30000), path).get_num_channels() <= 4
    except InputError as error:
        assert "a.prb" in str(error) and "\n" not in str(error)
