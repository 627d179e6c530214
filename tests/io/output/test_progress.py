import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from xbar_sort.errors import InputError, XbarWarning
from xbar_sort.io.output import versions
from xbar_sort.io.output.folders import check_new_folder
from xbar_sort.io.output.journals import append_record, read_records
from xbar_sort.io.output.progress import digest_of, progress_beside, progress_path, saved_progress


def stop_after_saving(out, identity):
    with pytest.raises(SystemExit), progress_beside(out) as folder, saved_progress(folder, identity) as progress:
        progress.append({"done": 1})
        progress.save_arrays("state", {"frames": np.arange(3)})
        raise SystemExit


def test_progress_outlives_a_stop_and_goes_with_success(tmp_path):
    stop_after_saving(tmp_path / "out", {"seed": 0})
    with progress_beside(tmp_path / "out") as folder, saved_progress(folder, {"seed": 0}) as progress:
        assert progress.records() == [{"done": 1}]
        assert progress.load_arrays("state")["frames"].tolist() == [0, 1, 2]
    assert not list(tmp_path.iterdir())


def test_another_run_neither_sees_nor_spoils_it(tmp_path):
    stop_after_saving(tmp_path / "out", {"seed": 0})
    with pytest.warns(XbarWarning, match="other data"):
        stop_after_saving(tmp_path / "out", {"seed": 1})
    for seed in (0, 1):
        with saved_progress(progress_path(tmp_path / "out"), {"seed": seed}) as progress:
            assert progress.records() == [{"done": 1}]


def test_a_second_run_is_locked_out_and_a_failure_leaves_nothing(tmp_path):
    out = tmp_path / "new" / ("x" * 250)
    with pytest.raises(KeyError), progress_beside(out) as folder, saved_progress(folder, {}):
        for second in (progress_beside(out), saved_progress(folder, {})):
            with pytest.raises(InputError, match="another run"), second:
                pass
        with pytest.raises(InputError, match="another run"):
            check_new_folder(out)
        raise KeyError
    assert not list(tmp_path.iterdir())


def test_pickles_are_neither_written_nor_read(tmp_path):
    with saved_progress(tmp_path, {}) as progress:
        with pytest.raises(TypeError):
            progress.save_arrays("state", {"a": [{}]})
        np.savez(progress.folder / "state.npz", a=np.array([{}]))
        assert progress.load_arrays("state") is None


def test_arrays_of_another_shape_or_type_have_another_digest():
    arrays = [np.zeros(4), np.zeros((2, 2)), np.zeros(4, np.int64), np.zeros(4)]
    assert len({digest_of([array]) for array in arrays}) == 3


@given(
    st.lists(st.dictionaries(st.sampled_from(["f1", "µ\n"]), st.floats(allow_nan=False)), min_size=1, max_size=4),
    st.data(),
)
def test_a_journal_cut_anywhere_keeps_its_whole_records(tmp_path_factory, records, data):
    path, ends = tmp_path_factory.mktemp("journal") / "journal", []
    for record in records:
        append_record(path, record)
        ends.append(path.stat().st_size - 1)
    cut = data.draw(st.integers(0, ends[-1]))
    path.write_bytes(path.read_bytes()[:cut])
    append_record(path, {"next": 1})
    assert list(read_records(path)) == [*records[: sum(end <= cut for end in ends)], {"next": 1}]


def test_a_build_tag_is_no_other_version(monkeypatch):
    def identity(torch):
        monkeypatch.setattr(versions, "package_versions", lambda: {"torch": torch})
        return versions.code_identity.__wrapped__()

    assert identity("2.6.0+cpu") == identity("2.6.0") == identity("2.6.0+cu124") != identity("2.6.1")
