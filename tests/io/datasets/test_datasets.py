import json
from pathlib import Path

import numpy as np
import pytest
from scipy import signal

from xbar_sort.errors import InputError
from xbar_sort.io.datasets.folder import make_dataset
from xbar_sort.io.datasets.recipes import MEArecSettings, Recipe, load_recipe
from xbar_sort.io.datasets.simulation import _mearec_parameters, simulate_with_mearec
from xbar_sort.io.recordings.formats import read_recording
from xbar_sort.io.sortings.formats import read_templates
from xbar_sort.shipped import shipped_files

SMALL = """format_version = 1
duration_s = 2
[spikeinterface]
num_channels = 4
num_units = 2
sampling_rate_hz = 20000
"""


@pytest.fixture
def library(data_folder):
    pytest.importorskip("MEArec")
    return data_folder / "mearec_neuronexus32" / "templates.h5"


def recipe_from(text, folder):
    (folder / "recipe.toml").write_text(text)
    return load_recipe(folder / "recipe.toml")


@pytest.mark.parametrize("name", shipped_files("datasets"))
def test_shipped_recipes_load(name):
    assert load_recipe(name).description


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("num_units", "noise_level = 1\nnum_units", "unknown key .*spikeinterface.noise_level_uv"),
        ("20000", "20", "sampling_rate_hz = 20: .* greater"),
        ("duration_s = 2", "duration_s = nan", "duration_s = nan"),
        ("format_version = 1", "", "format_version is missing"),
        ("format_version = 1", "format_version = 2\nnew_key = 1", "upgrade xbar-sort"),
        ("[spikeinterface]", "[mearec]\n[spikeinterface]", "give one table"),
    ],
)
def test_bad_recipes(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        recipe_from(SMALL.replace(old, new), tmp_path)


@pytest.mark.slow
def test_a_set_follows_its_seed_and_keeps_the_second_half_apart(tmp_path):
    recipe = recipe_from(SMALL, tmp_path)
    for name, seed in [("a", 0), ("b", 0), ("c", 1)]:
        make_dataset(recipe, tmp_path / name, seed)
    a, b, c = (read_recording(tmp_path / name).get_traces() for name in "abc")
    assert a.shape == (40000, 4)
    assert np.array_equal(a, b) and not np.array_equal(a, c)
    truth, given = (read_templates(tmp_path / "a" / name).to_spike_vector() for name in ("ground_truth", "first_half"))
    assert 0 < len(given) < len(truth)
    np.testing.assert_array_equal(given, truth[truth["sample_index"] < 20000])
    assert Recipe(**json.loads((tmp_path / "a/dataset.json").read_text())["recipe"]) == recipe
    assert not list(tmp_path.rglob("*.pkl"))
    with pytest.raises(InputError, match="first_half"):
        read_templates(tmp_path / "a")


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("hard", {}, "mearec gen-templates"),
        ("hard", {"library": __file__}, "as a MEArec template library"),
        ("demo", {"library": __file__}, "leave out --library"),
        ("demo", {"seed": -1}, "the seed is -1"),
    ],
)
def test_bad_arguments_leave_nothing(tmp_path, name, options, message):
    with pytest.raises(InputError, match=message):
        make_dataset(load_recipe(name), tmp_path / "set", **options)
    assert not list(tmp_path.iterdir())


def test_our_defaults_are_mearecs():
    mearec = pytest.importorskip("MEArec")
    path = Path(mearec.__file__).parent / "default_params" / "recordings_params.yaml"
    theirs = mearec.tools.safe_yaml_load(path)
    ours = _mearec_parameters(mearec.tools.safe_yaml_load(path), MEArecSettings(), 10, 3)
    assert ours == theirs | {"seeds": {"spiketrains": 3, "templates": 3, "convolution": 3, "noise": 3}}


def test_mearec_sets_repeat_at_seed_0_and_read_as_in_spikeinterface(library, tmp_path, trains):
    from spikeinterface.extractors import read_mearec

    settings = load_recipe("hard").mearec.model_copy(update={"n_exc": 2, "n_inh": 1})
    make_dataset(Recipe(format_version=1, duration_s=1, mearec=settings), tmp_path / "set", 0, library)
    simulate_with_mearec(settings, 1, 0, library, tmp_path)
    theirs, their_truth = read_mearec(tmp_path / "recording.h5")
    ours = read_recording(tmp_path / "set")
    np.testing.assert_array_equal(ours.get_traces(), theirs.get_traces())
    np.testing.assert_array_equal(ours.get_channel_locations(), theirs.get_channel_locations())
    assert ours.channel_ids.tolist() == theirs.channel_ids.tolist()
    assert trains(read_templates(tmp_path / "set/ground_truth")) == trains(their_truth)
    # MEArec's filter ends at 6 kHz. Its in-memory mode leaves the unfiltered traces in.
    frequencies, power = signal.welch(ours.get_traces()[:, 0], ours.sampling_frequency)
    assert power[frequencies > 12000].sum() < 1e-4 * power.sum()


def test_more_units_than_the_library_has_room_for(library, tmp_path):
    recipe = Recipe(format_version=1, duration_s=1, mearec=MEArecSettings(min_dist_um=1000))
    with pytest.raises(InputError, match="fewer units"):
        make_dataset(recipe, tmp_path / "set", 0, library)
    assert not list(tmp_path.iterdir())
