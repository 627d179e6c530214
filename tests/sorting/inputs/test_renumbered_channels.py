"""Kilosort 2.5 and 3 number the channels that they kept from 0, in the order of their chanMap."""

import warnings

import numpy as np
import pytest
from spikeinterface.core import NumpyRecording

from tests.helpers.phy_folders import write_phy
from xbar_sort.errors import InputError, XbarWarning
from xbar_sort.io.probes.geometry import apply_probe
from xbar_sort.io.recordings.formats import read_recording
from xbar_sort.io.sortings.formats import read_templates
from xbar_sort.sorting.inputs.channel_map import match_channels, named_channels

STAGGERED = np.column_stack([np.tile([16.0, 48.0, 0.0, 32.0], 3), np.repeat(20.0 * np.arange(6), 2)])
LINEAR = np.column_stack([np.zeros(12), 20.0 * np.arange(12)])
DROPPED, REORDERED = np.delete(np.arange(12), 7), np.random.default_rng(0).permutation(12)


def kilosort(tmp_path, positions, edited=False):
    shapes = np.random.default_rng(0).normal(size=(1, 30, len(positions)))
    folder = write_phy(tmp_path / "ks", shapes, [np.array([50])], 30_000, version=2)
    np.save(folder / "channel_positions.npy", positions)
    for name, scale in (("whitening_mat", 1 / 200), ("whitening_mat_inv", 200)):
        np.save(folder / name, scale * np.eye(len(positions)))
    if not edited:
        with (folder / "params.py").open("a") as file:
            file.write("\nhp_filtered = True\ndat_path = 'temp_wh.dat'")
    return folder


def recording(positions=None):
    traces = NumpyRecording(np.zeros((100, 12), np.int16), 30_000.0)
    if positions is not None:
        traces.set_dummy_probe_from_locations(positions)
    return traces


@pytest.mark.parametrize(
    ("kept", "scale", "origin"),
    [(DROPPED, 1, 0), (DROPPED, 1, (11, 20)), (REORDERED, 1, (11, 20)), (DROPPED, (-1, 1), (59, 20))],
)
@pytest.mark.parametrize("edited", [False, True])
def test_channels_are_found_by_position(tmp_path, kept, scale, origin, edited):
    folder = kilosort(tmp_path, STAGGERED[kept] * scale + origin, edited)
    matched, columns, _ = match_channels(read_templates(folder), recording(STAGGERED))
    assert kept[columns].tolist() == matched.channel_ids.tolist() == sorted(kept)


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [(STAGGERED[REORDERED], None), (STAGGERED[DROPPED], None), (LINEAR[1:] + 5, LINEAR), (2 * STAGGERED, STAGGERED)],
)
def test_the_map_is_asked_for_if_positions_cannot_tell(tmp_path, theirs, ours):
    with pytest.raises(InputError, match=r"chanMap\.mat"):
        match_channels(read_templates(kilosort(tmp_path, theirs)), recording(ours))


def test_the_folder_is_no_probe_for_a_wider_file(tmp_path):
    with pytest.raises(InputError, match="which 11 of the recording's 12"):
        apply_probe(recording(), kilosort(tmp_path, STAGGERED[DROPPED]))


def test_the_folder_is_a_sure_probe_only_for_its_own_copy(tmp_path):
    folder = kilosort(tmp_path, STAGGERED[REORDERED])
    with pytest.warns(XbarWarning, match="chanMap"):
        apply_probe(recording(), folder)
    np.random.default_rng(0).integers(-99, 99, (100, 12), np.int16).tofile(folder / "temp_wh.dat")
    with warnings.catch_warnings(action="error", category=XbarWarning):
        np.testing.assert_array_equal(read_recording(folder).get_channel_locations(), STAGGERED[REORDERED])


def test_a_program_from_the_folder_alone_does_not_assume_the_raw_files_channels(tmp_path):
    ids = read_templates(kilosort(tmp_path, STAGGERED[DROPPED])).templates.channel_ids
    with pytest.raises(InputError, match="compile it with the recording"):
        named_channels(ids, recording(), "the program")
    _, named, notes = named_channels(ids, recording().select_channels(DROPPED), "the program")
    assert named.tolist() == DROPPED.tolist() and "chanMap.mat" in notes[0]
