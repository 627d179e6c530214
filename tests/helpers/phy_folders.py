"""Writes a folder as Kilosort does, from known waveforms."""

import numpy as np


def write_phy(folder, waveforms, trains, rate, version=4, channel_map=None, num_in_file=None):
    """The whitening matrix is far from symmetric, so that its transpose would show."""
    num_channels = waveforms.shape[2]
    whitening = 0.01 * (np.eye(num_channels) - 0.6 * np.eye(num_channels, k=1) + 0.1 * np.eye(num_channels, k=-2))
    units = np.repeat(np.arange(len(trains)), [len(train) for train in trains])
    order = np.argsort(np.concatenate(trains), kind="stable")
    arrays = {
        "spike_times": np.concatenate(trains)[order, None].astype(np.uint64),
        "spike_templates": units[order].astype(np.uint32),
        "spike_clusters": units[order].astype(np.int32),
        "channel_map": np.arange(num_channels) if channel_map is None else np.array(channel_map),
        "channel_positions": np.column_stack([np.zeros(num_channels), 20.0 * np.arange(num_channels)]),
        "whitening_mat": whitening,
        "whitening_mat_inv": np.linalg.inv(whitening),
    }
    if version == 4:
        arrays |= {"templates": np.einsum("dc,usc->usd", whitening, waveforms), "ops": np.zeros(1)}
    else:
        white = waveforms @ whitening
        norms = np.linalg.norm(white, axis=(1, 2))
        arrays |= {"templates": white / norms[:, None, None], "amplitudes": norms[units[order]]}
    folder.mkdir()
    for name, array in arrays.items():
        np.save(folder / name, array)
    lines = [
        r"dat_path = 'C:\Users\née\new data\traces.dat'",
        f"n_channels_dat = {num_in_file or num_channels}",
        "dtype = 'int16'",
        "offset = 0",
        f"sample_rate = {rate}",
    ]
    (folder / "params.py").write_bytes("\r\n".join(lines).encode("cp1252"))
    return folder
