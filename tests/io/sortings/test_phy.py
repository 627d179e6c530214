import numpy as np
import pytest

from tests.helpers.phy_folders import write_phy
from xbar_sort.errors import InputError, XbarWarning
from xbar_sort.io.limits import MAX_UNITS
from xbar_sort.io.recordings.formats import read_recording
from xbar_sort.io.sortings.formats import read_templates

WAVEFORMS = np.random.default_rng(0).normal(size=(3, 20, 4)) * np.array([100, 200, 400])[:, None, None]
WAVEFORMS[:, 7, 1] = -5000
TRAINS = [np.array([10, 400, 900]), np.array([50]), np.array([70, 600])]


@pytest.fixture
def folder(tmp_path):
    return write_phy(tmp_path / "kilosort é", WAVEFORMS, TRAINS, 30000.0, channel_map=[4, 0, 1, 3], num_in_file=5)


@pytest.mark.parametrize("version", [2, 4])
def test_waveforms_are_unwhitened(tmp_path, trains, version):
    read = read_templates(write_phy(tmp_path / "phy", WAVEFORMS, TRAINS, 30000.0, version))
    np.testing.assert_allclose(read.templates.templates_array, WAVEFORMS, atol=0.01)
    assert read.templates.nbefore == 7
    assert trains(read.sorting) == (30000, [(unit, [train.tolist()]) for unit, train in enumerate(TRAINS)])


def test_early_kilosort_4_keeps_its_true_whitening_in_another_file(folder):
    (folder / "whitening_mat.npy").rename(folder / "whitening_mat_dat.npy")
    np.save(folder / "whitening_mat_inv.npy", 200 * np.eye(4))
    np.testing.assert_allclose(read_templates(folder).templates.templates_array, WAVEFORMS, atol=0.01)


def test_a_merge_weighs_its_templates_by_their_spikes(folder):
    clusters = np.load(folder / "spike_clusters.npy")
    np.save(folder / "spike_clusters.npy", np.where(clusters < 2, 7, clusters))
    read = read_templates(folder)
    assert read.unit_ids.tolist() == [2, 7]
    np.testing.assert_allclose(read.templates.templates_array[1], (3 * WAVEFORMS[0] + WAVEFORMS[1]) / 4, atol=0.01)


def test_a_split_is_told_of_as_its_halves_share_a_waveform(folder):
    np.save(folder / "spike_clusters.npy", [3, 1, 2, 4, 2, 4])
    read = read_templates(folder)
    assert read.unit_ids.tolist() == [1, 2, 3, 4]
    assert read.templates.templates_array.any(axis=(1, 2)).tolist() == [True, True, False, True]
    assert "3 to 4" in read.caveats[0]


@pytest.mark.parametrize(
    ("name", "data"),
    [
        ("cluster_group.tsv", b"cluster_id\tgroup\n1\tnoise\n2\tmua\n"),
        ("cluster_group.tsv", "cluster_id\tgroup\r\n\r\n1\tNoise \r\n".encode("utf-16")),
        ("cluster_group.tsv", b'\xef\xbb\xbf"group";"cluster_id"\n"noise";1.0\n'),
        ("cluster_groups.csv", b"cluster_id\tgroup\n1\tnoise"),
        ("cluster_info.tsv", b"id\tKSLabel\tgroup\n0\tgood\t\n1\tgood\tnoise\n"),
    ],
)
def test_noise_is_left_out_and_unlisted_clusters_are_kept(folder, name, data):
    (folder / name).write_bytes(data)
    assert read_templates(folder).unit_ids.tolist() == [0, 2]


def test_a_label_of_the_users_own_is_told_of(folder):
    (folder / "cluster_group.tsv").write_text("cluster_id\tgroup\n1\tnoize\n")
    with pytest.warns(XbarWarning, match="labelled noize are kept"):
        assert len(read_templates(folder).unit_ids) == 3


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("cluster_group.tsv", "1\tnoise\n", "line 1: start the table"),
        ("cluster_group.tsv", "cluster_id\tgroup\none\tnoise\n", "line 2"),
        ("cluster_group.tsv", "cluster_id\tgroup\n0\tnoise\n1\tnoise\n2\tnoise", "no spike outside"),
        ("params.py", "sample_rate = __import__('os').getpid()", "never run"),
        ("cluster_group.tsv", "", "is empty"),
        ("params.py", "sample_rate = 30", "in Hz"),
        ("params.py", "offset = 0", "no sampling rate"),
    ],
)
def test_bad_text_is_named(folder, name, text, message):
    (folder / name).write_text(text)
    with pytest.raises(InputError, match=message):
        read_templates(folder)


@pytest.mark.parametrize("name", ["spike_times", "spike_clusters", "templates", "whitening_mat_inv", "channel_map"])
def test_a_truncated_array_is_named(folder, name):
    path = folder / f"{name}.npy"
    path.write_bytes(path.read_bytes()[:-4])
    with pytest.raises(InputError, match=rf"{name}\.npy"):
        read_templates(folder)


def test_no_pickle_is_opened(folder, tripwire):
    for name in ("ops", "channel_map_si"):
        np.save(folder / name, np.array([tripwire]))
    assert read_templates(folder).templates.num_channels == 4


def test_too_many_clusters_are_refused_before_the_waveforms_are_read(folder):
    for name in ("spike_times", "spike_clusters"):
        np.save(folder / name, np.arange(MAX_UNITS + 1))
    (folder / "templates.npy").write_text("never read")
    with pytest.raises(InputError, match=f"limit of {MAX_UNITS}"):
        read_templates(folder)


def test_the_raw_file_of_a_windows_path_is_found_beside_the_folder(folder):
    with pytest.raises(InputError, match=r"traces\.dat is not there"):
        read_recording(folder)
    traces = np.arange(50, dtype=np.int16).reshape(10, 5)
    traces.tofile(folder.parent / "traces.dat")
    recording = read_recording(folder)
    np.testing.assert_array_equal(recording.get_traces(), traces[:, [0, 1, 3, 4]])
    assert recording.get_channel_locations()[:, 1].tolist() == [20, 40, 60, 0]
    assert recording.sampling_frequency == 30000


def test_raw_files_listed_over_several_lines_are_all_read(folder):
    (folder / "params.py").write_text(
        "dat_path = [r'D:\\rat\\day[1].dat',  # 'old.dat'\n\n    'day2.dat',\n]\n"
        "n_channels_dat = 5\ndtype = 'int16'\nsample_rate = 3e4\n"
    )
    traces = np.arange(50, dtype=np.int16).reshape(10, 5)
    traces[:4].tofile(folder / "day[1].dat")
    traces[4:].tofile(folder / "day2.dat")
    np.testing.assert_array_equal(read_recording(folder).get_traces(), traces[:, [0, 1, 3, 4]])


@pytest.mark.parametrize(
    ("name", "shape", "rate"), [("phy_bombcell_np", (15, 82, 356), 30000), ("phy_kilosort1_32ch", (62, 82, 32), 25000)]
)
def test_real_folders(data_folder, name, shape, rate):
    read = read_templates(data_folder / name)
    assert (read.templates.templates_array.shape, read.templates.sampling_frequency) == (shape, rate)
    assert read.sorting.count_total_num_spikes() == np.load(data_folder / name / "spike_times.npy").size
