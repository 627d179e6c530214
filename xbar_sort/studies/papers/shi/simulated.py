"""A recording made as MEArec would make it, but of SpikeInterface's parametric waveforms, which need no library."""

import numpy as np
from probeinterface import generate_multi_columns_probe
from spikeinterface.core import BaseRecording, BaseSorting, generate_ground_truth_recording
from spikeinterface.core.generate import generate_templates, generate_unit_locations

from xbar_sort.io.datasets.recipes import MEArecSettings

# MEArec's mean rates of excitatory and inhibitory cells, and their refractory period.
_RATES_HZ, _REFRACTORY_MS = (5.0, 15.0), 2.0
_MS_BEFORE, _MS_AFTER = 1.0, 3.0
_PITCH_UM = 20
_CANDIDATES = 256


def simulate_without_library(
    settings: MEArecSettings, num_channels: int, rate: float, duration_s: float, seed: int
) -> tuple[BaseRecording, BaseSorting]:
    """Simulate a recording from random units, keeping those with the amplitudes and spacing in ``settings``."""
    probe = generate_multi_columns_probe(2, num_channels // 2, xpitch=_PITCH_UM, ypitch=_PITCH_UM)
    probe.set_device_channel_indices(np.arange(num_channels))
    places = generate_unit_locations(_CANDIDATES, probe.contact_positions, minimum_distance=None, seed=seed)
    templates = generate_templates(probe.contact_positions, places, rate, _MS_BEFORE, _MS_AFTER, seed=seed)
    amplitudes, kept = np.abs(templates).max(axis=(1, 2)), list[int]()
    for index in np.flatnonzero((amplitudes >= settings.min_amp_uv) & (amplitudes <= settings.max_amp_uv)):
        if (np.linalg.norm(places[kept] - places[index], axis=1) >= settings.min_dist_um).all():
            kept.append(int(index))
    rates = np.repeat(_RATES_HZ, (settings.n_exc, settings.n_inh))[: len(kept)]
    return generate_ground_truth_recording(
        durations=[duration_s],
        sampling_frequency=rate,
        num_units=len(rates),
        probe=probe,
        templates=templates[kept[: len(rates)]],
        ms_before=_MS_BEFORE,
        ms_after=_MS_AFTER,
        generate_sorting_kwargs={"firing_rates": rates, "refractory_period_ms": _REFRACTORY_MS},
        noise_kwargs={"noise_levels": settings.noise_level_uv, "strategy": "on_the_fly"},
        seed=seed,
    )
