"""The sensor array's activity map: each pixel's change of resistance, and the regions that stand out."""

from dataclasses import dataclass
from math import ceil, isqrt

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist
from spikeinterface.core import BaseRecording

from xbar_sort.sensors.detectors import Detection
from xbar_sort.switching.descriptions import ArrayCard, Clusters

_SNAPSHOTS = 3
# Pixels touch if they are within this many of the usual distance to the nearest, which takes in diagonals.
_TOUCHING = 1.5
# A pixel must also have moved by this many standard deviations of the read noise.
_MIN_SIGMAS = 7.0


@dataclass(frozen=True)
class ActivityMap:
    """``ratios`` (devices, channels, snapshots) is R(t) / R(0) at ``times_s``, with any resets taken out.

    ``regions`` (devices, channels) numbers each pixel's region from the most active, or is −1.
    """

    positions: np.ndarray
    unit: str
    times_s: np.ndarray
    ratios: np.ndarray
    regions: np.ndarray

    def table(self) -> pd.DataFrame:
        """Tabulate each region's size, and its centre weighted by activity."""
        rows = []
        for device, regions in enumerate(self.regions):
            for region in range(regions.max() + 1):
                ratios = self.ratios[device, regions == region, -1]
                centre = np.average(self.positions[regions == region], axis=0, weights=np.abs(np.log(ratios)))
                rows.append((device, region, len(ratios), *centre, ratios.mean()))
        columns = ["device", "region", "pixels", f"x_{self.unit}", f"y_{self.unit}", "mean_ratio"]
        return pd.DataFrame(rows, columns=columns)


def pixel_positions(recording: BaseRecording, columns: int | None) -> tuple[np.ndarray, str]:
    """Return the pixels' positions and their unit: the probe's geometry, or else a grid of the channels.

    The grid has rows of ``columns`` channels, and is by default nearly square. Giving ``columns`` overrules a probe.
    """
    count = recording.get_num_channels()
    if columns is None and recording.has_probe():
        return recording.get_channel_locations()[:, :2].astype(float), "um"
    fitting = next(width for width in range(isqrt(count), 0, -1) if count % width == 0)
    columns = columns or (fitting if 2 * fitting >= isqrt(count) else ceil(count**0.5))
    return np.stack(np.divmod(np.arange(count), columns)[::-1], axis=1).astype(float), "pixels"


def map_activity(recording: BaseRecording, card: ArrayCard, detection: Detection) -> ActivityMap:
    positions, unit = pixel_positions(recording, card.clusters.columns)
    edges, before, after = detection.edges, detection.before_ohm, detection.after_ohm
    bins = np.arange(1, _SNAPSHOTS + 1) * (len(edges) - 1) // _SNAPSHOTS - 1
    resets = np.flatnonzero(detection.resets)
    undone = np.ones_like(after)
    undone[..., resets] = after[..., resets - 1] / before[..., resets]
    ratios = (after / before[..., :1])[..., bins] * np.exp(np.log(undone).cumsum(axis=-1, dtype=float)[..., bins])
    floor = _MIN_SIGMAS * card.cell.read_noise * np.sqrt(1 + len(resets))
    regions = [find_regions(np.abs(np.log(last)), positions, card.clusters, floor) for last in ratios[..., -1]]
    return ActivityMap(positions, unit, edges[bins + 1] / recording.sampling_frequency, ratios, np.array(regions))


def find_regions(activity: np.ndarray, positions: np.ndarray, clusters: Clusters, floor: float) -> np.ndarray:
    """Number the connected groups of active pixels. Groups under ``clusters.min_pixels`` get −1, like the rest."""
    usual = np.median(activity)
    active = np.flatnonzero(activity > usual + max(floor, clusters.level * (activity.max() - usual)))
    distances = cdist(positions, positions)
    pitch = np.median(np.where(distances > 0, distances, np.inf).min(axis=1))
    _, groups = connected_components(distances[np.ix_(active, active)] <= _TOUCHING * pitch)
    order = np.argsort(-np.bincount(groups, activity[active]), kind="stable")
    regions = np.full(len(activity), -1)
    for region, group in enumerate(order[np.bincount(groups)[order] >= clusters.min_pixels]):
        regions[active[groups == group]] = region
    return regions
