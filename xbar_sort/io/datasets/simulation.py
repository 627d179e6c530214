"""Simulating a recipe's recording and its true spikes."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from probeinterface import generate_multi_columns_probe
from spikeinterface.core import BaseRecording, BaseSorting, generate_ground_truth_recording

from xbar_sort.errors import InputError
from xbar_sort.io.datasets.planted import PlantedRecording
from xbar_sort.io.datasets.recipes import DriftingSettings, MEArecSettings, Recipe, SpikeInterfaceSettings
from xbar_sort.io.reading import existing_path, reading
from xbar_sort.io.recordings.mearec import MEArecRecording
from xbar_sort.io.sortings.mearec import read_mearec_sorting

MAX_SEED = 2**32 - 1
_MAKE_A_LIBRARY = (
    "to make one, run pip install 'MEArec[templates]', then mearec gen-templates --probe Neuronexus-32 "
    "--dt 0.03333333333333333 --n 25 --seed 7 --folder library --fname templates.h5, "
    "which writes library/physrot/templates.h5"
)


def check_seed(seed: int) -> None:
    if not 0 <= seed <= MAX_SEED:
        raise InputError(f"the seed is {seed}; give a whole number from 0 to {MAX_SEED}")


def simulate_with_spikeinterface(
    settings: SpikeInterfaceSettings, duration_s: float, seed: int
) -> tuple[BaseRecording, BaseSorting]:
    """A recording whose traces are computed as they are read, and its spikes."""
    check_seed(seed)
    return generate_ground_truth_recording(
        durations=[duration_s],
        sampling_frequency=settings.sampling_rate_hz,
        num_channels=settings.num_channels,
        num_units=settings.num_units,
        noise_kwargs={"noise_levels": settings.noise_level_uv, "strategy": "on_the_fly"},
        generate_unit_locations_kwargs={
            "margin_um": 10.0,
            "minimum_z": 5.0,
            "maximum_z": settings.max_depth_um,
            "minimum_distance": 20,
        },
        seed=seed,
    )


def simulate_as_read(recipe: Recipe, seed: int) -> tuple[BaseRecording, BaseSorting]:
    """Return the recording and the spikes of a recipe that needs no library. Traces are computed as they are read."""
    check_seed(seed)
    if recipe.planted is not None:
        recording = PlantedRecording(recipe.planted.model_dump(), recipe.duration_s, seed)
        return recording, recording.truth
    if recipe.drifting is not None:
        return _simulate_drift(recipe.drifting, recipe.duration_s, seed)
    assert recipe.spikeinterface is not None
    return simulate_with_spikeinterface(recipe.spikeinterface, recipe.duration_s, seed)


def _simulate_drift(settings: DriftingSettings, duration_s: float, seed: int) -> tuple[BaseRecording, BaseSorting]:
    from spikeinterface.generation import generate_drifting_recording

    probe = generate_multi_columns_probe(2, settings.num_channels // 2, xpitch=32, ypitch=20)
    probe.set_device_channel_indices(np.arange(settings.num_channels))
    # A zigzag starts at its middle, so that a quarter of its period covers half of its range.
    motion = {"drift_mode": "zigzag", "t_start_drift": 0.0, "t_end_drift": None, "period_s": 4 * duration_s}
    ends = {"drift_start_um": [0, settings.drift_um], "drift_stop_um": [0, -settings.drift_um], "drift_step_um": 1}
    _, drifting, truth = generate_drifting_recording(
        num_units=settings.num_units,
        duration=duration_s,
        probe=probe,
        generate_displacement_vector_kwargs={"displacement_sampling_frequency": 5.0, "motion_list": [motion], **ends},
        seed=seed,
    )
    return drifting, truth


def check_library(library: str | Path | None) -> Path:
    """The path of a MEArec template library."""
    if library is None:
        raise InputError(f"this recipe needs a MEArec template library, given with --library; {_MAKE_A_LIBRARY}")
    path = existing_path(library)
    with reading(path, "a MEArec template library"), h5py.File(path, "r") as file:
        if not all(name in file for name in ("templates", "celltypes", "locations", "info/params")):
            raise InputError(f"{path} is not a MEArec template library; {_MAKE_A_LIBRARY}")
    return path


def simulate_with_mearec(
    settings: MEArecSettings, duration_s: float, seed: int, library: Path, scratch: Path
) -> tuple[BaseRecording, BaseSorting]:
    """A recording whose traces are in the folder `scratch`, and its spikes."""
    check_seed(seed)
    try:
        import MEArec
    except ImportError:
        raise InputError("this recipe needs MEArec; run pip install 'MEArec>=1.11'") from None
    # MEArec's own function for its defaults reads a copy in the user's home, which they may have edited.
    defaults = Path(MEArec.__file__).parent / "default_params" / "recordings_params.yaml"
    parameters = _mearec_parameters(MEArec.tools.safe_yaml_load(defaults), settings, duration_s, seed)
    with reading(library, "a MEArec template library"):
        templates = MEArec.load_templates(library, return_h5_objects=False, check_suffix=False)
    with _numpy_seed_restored():
        try:
            # Not tmp_mode=None: there MEArec 1.11 adds the filtered traces to the unfiltered ones.
            simulated = MEArec.gen_recordings(
                params=parameters, tempgen=templates, verbose=False, tmp_mode="memmap", tmp_folder=scratch
            )
        except RuntimeError as error:
            raise InputError(
                f"MEArec could not make the recording from {library}: {' '.join(str(error).split())}; "
                "ask for fewer units, a smaller min_dist_um or a wider range of amplitudes"
            ) from error
    path = scratch / "recording.h5"
    simulated.spike_traces = np.empty(0)
    MEArec.save_recording_generator(simulated, path)
    return MEArecRecording(path), read_mearec_sorting(path)


def _mearec_parameters(
    parameters: dict[str, Any], settings: MEArecSettings, duration_s: float, seed: int
) -> dict[str, Any]:
    parameters["seeds"] = dict.fromkeys(parameters["seeds"], seed)
    parameters["spiketrains"].update(n_exc=settings.n_exc, n_inh=settings.n_inh, duration=duration_s)
    parameters["templates"].update(
        min_dist=settings.min_dist_um, min_amp=settings.min_amp_uv, max_amp=settings.max_amp_uv
    )
    parameters["recordings"].update(
        noise_level=settings.noise_level_uv,
        noise_mode=settings.noise_mode,
        noise_color=settings.noise_color,
        bursting=settings.bursting,
    )
    return parameters


@contextmanager
def _numpy_seed_restored() -> Iterator[None]:
    """MEArec seeds NumPy's global generator, which is the caller's."""
    state = np.random.get_state()  # noqa: NPY002
    try:
        yield
    finally:
        np.random.set_state(state)  # noqa: NPY002
