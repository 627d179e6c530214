"""Matching the channels of a previous sorter's templates to those of the recording."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree
from spikeinterface.core import BaseRecording

from xbar_sort.errors import InputError, listed
from xbar_sort.io.probes.geometry import FILE_INDEX
from xbar_sort.io.probes.kilosort import GIVE_THE_MAP
from xbar_sort.io.sortings.sorter_output import FILE_PLACE, KEPT_PLACE, ChannelMap, SorterOutput
from xbar_sort.sorting.inputs.checks import channel_order, counts_from_zero

_SAME_PLACE_UM = 0.5
# Files describe one probe with small differences, such as rows that are staggered or not.
_SAME_LAYOUT_UM = 40.0


def match_channels(earlier: SorterOutput, recording: BaseRecording) -> tuple[BaseRecording, np.ndarray, list[str]]:
    """Match channels by id, else by position, else by their place in the raw file.

    Return the recording cut to the channels that both have, each one's column in the templates, and any warnings.
    A recording with no geometry gets that of a phy folder.
    """
    assert earlier.templates is not None
    ids, plan = earlier.templates.channel_ids, earlier.channel_map
    if plan is None:
        recording, ids, notes = named_channels(ids, recording, earlier.name)
        return recording, channel_order(ids, recording, "templates"), notes
    columns = _columns_by_id(ids, recording)
    if columns is None:
        columns = _columns_by_position(plan, recording)
    if columns is None and plan.is_renumbered:
        columns = _columns_by_layout(plan, recording, earlier.name)
    if columns is None:
        columns = _columns_by_place_in_file(plan, recording, earlier.name)
    recording, notes = _selected(recording, columns >= 0, earlier.name)
    columns = columns[columns >= 0]
    if plan.positions_um is not None:
        positions = plan.positions_um[columns]
        if recording.has_probe() and not _same_layout(recording.get_channel_locations(), positions):
            notes.append(f"the channels lie otherwise in {earlier.name} than in the recording; is it the same probe?")
        elif not recording.has_probe() and len(np.unique(positions, axis=0)) == len(positions):
            recording = recording.select_channels(recording.channel_ids)
            recording.set_dummy_probe_from_locations(positions)
    return recording, columns, notes


def named_channels(ids: np.ndarray, recording: BaseRecording, name: str) -> tuple[BaseRecording, np.ndarray, list[str]]:
    """Cut the recording to the channels that `ids` name, if they name only some of them.

    Return it, `ids` as the recording spells them, and any warnings. Ids that only count from 0 name no channel.
    """
    theirs, ours = ids.astype(str), recording.channel_ids.astype(str)
    if np.char.startswith(theirs, KEPT_PLACE).all():
        doubt = f"{name} comes from Kilosort 2.5 or 3, which number channels after dropping and reordering them"
        fix = "compile it with the recording, and with Kilosort's chanMap.mat as --probe"
        if len(theirs) != len(ours):
            raise InputError(f"{doubt}, and has {len(theirs)} channels to the recording's {len(ours)}; {fix}")
        rows = np.char.replace(theirs, KEPT_PLACE, "").astype(int)
        return recording, recording.channel_ids[rows], [f"{doubt}; if their order is not the recording's, {fix}"]
    if np.char.startswith(theirs, FILE_PLACE).all():
        rows = _lookup(np.char.add(FILE_PLACE, _places(recording).astype(str)), theirs)
        if (rows < 0).any():
            raise InputError(
                f"{name} uses channel {theirs[rows.argmin()].removeprefix(FILE_PLACE)} of the raw file, counted "
                "from 0, which the recording lacks; give the file with all its channels, in their order"
            )
        ids, theirs = recording.channel_ids[rows], ours[rows]
    elif counts_from_zero(theirs.tolist()) or not set(theirs) < set(ours):
        return recording, ids, []
    recording, notes = _selected(recording, np.isin(ours, theirs), name)
    return recording, ids, notes


def _places(recording: BaseRecording) -> np.ndarray:
    """Each channel's place in its file."""
    places = recording.get_property(FILE_INDEX)
    return np.arange(recording.get_num_channels()) if places is None else places


def _selected(recording: BaseRecording, kept: np.ndarray, name: str) -> tuple[BaseRecording, list[str]]:
    if kept.all():
        return recording, []
    note = f"not in {name}, and left out: channel {listed(recording.channel_ids[~kept])}"
    return recording.select_channels(recording.channel_ids[kept]), [note]


def _lookup(theirs: np.ndarray, ours: np.ndarray) -> np.ndarray:
    """Find the index of each of `ours` among `theirs`, or -1."""
    columns = {item: column for column, item in enumerate(theirs.tolist())}
    return np.array([columns.get(item, -1) for item in ours.tolist()])


def _columns_by_id(ids: np.ndarray, recording: BaseRecording) -> np.ndarray | None:
    columns = _lookup(ids.astype(str), recording.channel_ids.astype(str))
    return columns if (columns >= 0).sum() == len(ids) else None


def _columns_by_position(plan: ChannelMap, recording: BaseRecording) -> np.ndarray | None:
    """Match contacts at the same coordinates, if all of one side's are among the other's."""
    if plan.positions_um is None or not recording.has_probe():
        return None
    distances, columns = KDTree(plan.positions_um).query(recording.get_channel_locations())
    columns[distances > _SAME_PLACE_UM] = -1
    return columns if len(np.unique(columns[columns >= 0])) == min(len(columns), len(plan.indices)) else None


def _columns_by_layout(plan: ChannelMap, recording: BaseRecording, name: str) -> np.ndarray:
    """Match contacts whose coordinates have another origin, if there is exactly one way to lay them on the probe.

    Kilosort's own Neuropixels maps also see the probe from behind. A mirror image is accepted only if it keeps the
    order of the channels, since most probes are nearly symmetric.
    """
    cause = "the recording has no channel positions to match its own with"
    if plan.positions_um is not None and recording.has_probe():
        ours, theirs = recording.get_channel_locations(), plan.positions_um.astype(float)
        mirrored = (rows for rows in _placements(theirs * (-1, 1), ours) if (np.diff(rows) > 0).all())
        ways = {tuple(rows) for rows in (*_placements(theirs, ours), *mirrored)}
        if len(ways) == 1:
            return _lookup(np.array(ways.pop()), np.arange(len(ours)))
        cause = f"its channel positions fit the recording's in {'several ways' if ways else 'no way'}"
    raise InputError(
        f"{name} is from Kilosort 2.5 or 3, which number channels after dropping and reordering them, and {cause}; "
        f"{GIVE_THE_MAP}"
    )


def _placements(theirs: np.ndarray, ours: np.ndarray) -> Iterator[np.ndarray]:
    """Yield, for each shift that puts every one of `theirs` on its own one of `ours`, the indices of those."""
    tree = KDTree(ours)
    for contact in ours:
        distances, rows = tree.query(theirs - theirs[0] + contact, distance_upper_bound=2 * _SAME_PLACE_UM)
        if np.isfinite(distances).all() and len(np.unique(rows)) == len(rows):
            yield rows


def _columns_by_place_in_file(plan: ChannelMap, recording: BaseRecording, name: str) -> np.ndarray:
    count, needed = recording.get_num_channels(), int(plan.indices.max()) + 1
    if recording.get_property(FILE_INDEX) is None and not needed <= count <= (plan.num_in_file or count):
        raise InputError(
            f"{name} is of a file with {plan.num_in_file or f'at least {needed}'} channels, and the recording "
            f"has {count}; give the file with all its channels, in their order"
        )
    columns = _lookup(plan.indices, _places(recording))
    if (columns < 0).all():
        raise InputError(f"{name} uses none of the channels that the probe connects; is it the right probe?")
    return columns


def _same_layout(ours: np.ndarray, theirs: np.ndarray) -> bool:
    """Tell whether each channel is as far from the first in both, whatever the origin and the axes."""
    here, there = (np.linalg.norm(positions - positions[0], axis=1) for positions in (ours, theirs))
    return bool(np.allclose(here, there, rtol=0.1, atol=_SAME_LAYOUT_UM))
