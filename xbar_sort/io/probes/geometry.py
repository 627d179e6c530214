"""The positions of a recording's channels, from a probe file or a phy folder."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from probeinterface import ProbeGroup
from spikeinterface.core import BaseRecording

from xbar_sort.errors import InputError, listed
from xbar_sort.io.matlab import matlab_variables
from xbar_sort.io.probes.kilosort import check_as_probe
from xbar_sort.io.probes.prb import read_prb
from xbar_sort.io.reading import existing_path, read_array, read_json, reading
from xbar_sort.io.streams import add_note, add_warning

# The property that keeps each channel's place in the file, once others are dropped.
FILE_INDEX = "file_index"

_MICROMETRES = {"um": 1.0, "mm": 1e3, "m": 1e6}
_GROUP_GAP_UM = 1000.0
_WIRE_IT = "set its device_channel_indices with probeinterface"


@dataclass(frozen=True)
class _Contacts:
    """A probe's connected contacts. `channels` count from 0 in the recording, and are None if no wiring is stated."""

    channels: np.ndarray | None
    positions_um: np.ndarray | None
    groups: np.ndarray


def apply_probe(recording: BaseRecording, path: str | Path) -> BaseRecording:
    """Give a recording a probe's geometry, and drop the channels that the probe does not connect.

    Parameters
    ----------
    recording
        The recording with all its channels, since a probe file counts them from the first.
    path
        probeinterface or Kilosort 4 JSON, a ``.prb`` file, Kilosort's ``chanMap.mat``, or a phy folder.

    Returns
    -------
    spikeinterface.core.BaseRecording
        The connected channels, in the file's order and under their own ids.
    """
    path, count = existing_path(path), recording.get_num_channels()
    readers = {".json": _read_json, ".prb": _read_prb, ".mat": _read_chan_map}
    read = _read_phy if (path / "channel_map.npy").is_file() else readers.get(path.suffix.lower())
    if read is None:
        raise InputError(f"{path} is no known probe; give probeinterface or Kilosort JSON, .prb, .mat or a phy folder")
    with reading(path, "a probe"):
        contacts = read(path)
        channels = _checked_channels(contacts, count, path)
        if contacts.channels is None:
            message = f"{path} states no wiring, so its contacts are taken in the channels' order"
            add_warning(recording, f"{message}; if not so, {_WIRE_IT}")
        order = np.argsort(channels)
        check_as_probe(path, recording)
        dropped = np.delete(recording.channel_ids, channels)
        if len(dropped):
            recording = recording.select_channels(recording.channel_ids[channels[order]])
            add_note(recording, f"not connected in {path.name}, and dropped: channel {listed(dropped)}")
        recording.set_property(FILE_INDEX, channels[order])
        if contacts.positions_um is not None:
            place_channels(recording, contacts.positions_um[order], contacts.groups[order])
    return recording


def place_channels(recording: BaseRecording, positions_um: np.ndarray, groups: np.ndarray) -> None:
    """Set a recording's channel positions and groups, raising ``ValueError`` if the positions are unusable.

    Positions in three dimensions are projected onto the probe's plane. Groups that share a position are taken to have
    an origin each, and are moved apart.
    """
    positions = np.array(positions_um, np.float64)
    if not np.isfinite(positions).all():
        raise ValueError("a channel's position is not a number")
    if positions.shape[1] == 3:
        positions = _in_plane(positions, groups)
    if len(np.unique(positions, axis=0)) < len(positions):
        ranks = np.unique(groups, return_inverse=True)[1]
        positions[:, 0] += ranks * (np.ptp(positions[:, 0]) + _GROUP_GAP_UM)
        if len(np.unique(positions, axis=0)) < len(positions):
            raise ValueError("two channels of one group have the same position")
        add_note(recording, "the channel groups share positions, so they are taken to be far apart")
    recording.set_dummy_probe_from_locations(positions)
    recording.set_channel_groups(groups)


def _in_plane(positions: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Reduce three coordinates to two, keeping the distances between contacts if they all lie in one plane."""
    varies = np.ptp(positions, axis=0) > 0
    if not varies.all():
        return np.delete(positions, 2 - int(varies[::-1].argmin()), axis=1)
    centred = positions - positions.mean(axis=0)
    _, extents, axes = np.linalg.svd(centred, full_matrices=False)
    is_flat = len(extents) < 3 or extents[2] < 1e-3 * extents[0]
    if not is_flat:
        ranks = np.unique(groups, return_inverse=True)[1]
        for pair in ([0, 1], [0, 2], [1, 2]):
            if len(np.unique(np.column_stack([positions[:, pair], ranks]), axis=0)) == len(positions):
                return positions[:, pair]
    # The longest extent runs along the shank, which is y by convention.
    return (centred @ axes[[1, 0]].T).round(6)


def _checked_channels(contacts: _Contacts, count: int, path: Path) -> np.ndarray:
    channels = contacts.channels
    if channels is None:
        if len(contacts.groups) != count:
            raise InputError(f"{path} has {len(contacts.groups)} unwired contacts for {count} channels; {_WIRE_IT}")
        return np.arange(count)
    if not len(channels):
        raise InputError(f"{path} connects no channel; is it the right probe?")
    wrong = channels[(channels < 0) | (channels >= count) | (channels != np.rint(channels))]
    if len(wrong):
        raise InputError(
            f"{path} names channel {wrong.max():g}, counted from 0, but the recording has {count} channels; "
            "is it the right probe?"
        )
    values, counts = np.unique(channels, return_counts=True)
    if counts.max() > 1:
        raise InputError(f"{path} names channel {values[counts.argmax()]:g} twice; give each channel once")
    return channels.astype(np.int64)


def _read_json(path: Path) -> _Contacts:
    content = read_json(path)
    if "probes" in content:
        return _probeinterface_contacts(content)
    if not {"chanMap", "xc", "yc"} <= set(content):
        raise InputError(f"{path} is not a probe; write it with write_probeinterface or Kilosort's save_probe")
    # Kilosort 4 counts channels from 0, where chanMap.mat counts from 1.
    names = {"chanMap": "chanMap0ind", "xc": "xcoords", "yc": "ycoords", "kcoords": "kcoords", "connected": "connected"}
    return _kilosort_contacts({names[key]: content[key] for key in names if content.get(key) is not None}, path)


def _probeinterface_contacts(content: dict[str, Any]) -> _Contacts:
    probes = ProbeGroup.from_dict(content).probes
    positions = np.concatenate(
        [probe.contact_positions.astype(float) * _MICROMETRES[probe.si_units] for probe in probes]
    )
    shanks = [
        f"{index} {shank}"
        for index, probe in enumerate(probes)
        for shank in ([0] * probe.get_contact_count() if probe.shank_ids is None else probe.shank_ids)
    ]
    groups = np.unique(shanks, return_inverse=True)[1]
    if all(probe.device_channel_indices is None for probe in probes):
        return _Contacts(None, positions, groups)
    channels = np.concatenate([probe.device_channel_indices for probe in probes])
    return _Contacts(channels[channels >= 0], positions[channels >= 0], groups[channels >= 0])


def _read_prb(path: Path) -> _Contacts:
    tables = read_prb(path).get("channel_groups")
    if not isinstance(tables, dict):
        raise InputError(f"{path} sets no channel_groups; is it a .prb file?")
    channels, positions, groups = [], [], []
    for group, table in enumerate(tables.values()):
        members, geometry = list(table["channels"]), table.get("geometry")
        if not geometry:
            # Nothing but the grouping is known: every channel is next to the others of its group.
            geometry = {channel: (group * _GROUP_GAP_UM, place) for place, channel in enumerate(members)}
        elif not isinstance(geometry, dict):
            if len(geometry) != len(members):
                raise ValueError(f"a group has {len(members)} channels and {len(geometry)} positions")
            geometry = dict(zip(members, geometry, strict=True))
        if missing := [channel for channel in members if channel not in geometry]:
            raise InputError(f"{path} gives no position for channel {listed(missing)}; add it to geometry")
        channels += members
        positions += [tuple(geometry[channel]) for channel in members]
        groups += [group] * len(members)
    if any(len(position) not in (2, 3) or len(position) != len(positions[0]) for position in positions):
        raise InputError(f"{path} has a position that is not (x, y); write decimals with a point")
    placed = len(tables) > 1 or any(table.get("geometry") for table in tables.values())
    return _Contacts(np.array(channels, float), np.array(positions, float) if placed else None, np.array(groups))


def _read_chan_map(path: Path) -> _Contacts:
    with matlab_variables(path) as variables:
        return _kilosort_contacts(variables, path)


def _kilosort_contacts(variables: dict[str, Any], path: Path) -> _Contacts:
    columns = {name: np.asarray(array, np.float64).ravel() for name, array in variables.items()}
    if not {"xcoords", "ycoords"} <= set(columns) or not {"chanMap", "chanMap0ind"} & set(columns):
        raise InputError(f"{path} lacks chanMap, xcoords or ycoords; give a Kilosort channel map")
    channels = columns["chanMap"] - 1 if "chanMap" in columns else columns["chanMap0ind"]
    connected = columns.get("connected", np.ones(len(channels))) > 0
    groups = columns.get("kcoords", columns.get("shankInd", np.zeros(len(channels))))
    if any(len(column) != len(channels) for column in (connected, groups, columns["xcoords"], columns["ycoords"])):
        raise ValueError("its columns differ in length")
    positions = np.column_stack([columns["xcoords"], columns["ycoords"]])
    return _Contacts(channels[connected], positions[connected], groups[connected].astype(np.int64))


def _read_phy(folder: Path) -> _Contacts:
    channels, shanks = read_array(folder / "channel_map.npy").ravel(), folder / "channel_shanks.npy"
    groups = read_array(shanks).ravel() if shanks.is_file() else np.zeros(len(channels))
    return _Contacts(channels, read_array(folder / "channel_positions.npy"), groups.astype(np.int64))
