"""What a saved SpikeInterface recording says about its channels."""

from probeinterface import ProbeGroup
from spikeinterface.core import BaseRecording

# The properties that bear on a sort. No other is read, since any of them may be a pickle.
CHANNEL_PROPERTIES = ("gain_to_uV", "offset_to_uV", "group")


def attach_probes(recording: BaseRecording, probes: dict) -> None:
    """Give `recording` the geometry in a probeinterface dictionary, keeping its own channel groups."""
    groups = recording.get_property("group")
    recording.set_probegroup(ProbeGroup.from_dict(probes), check_overlap=False)
    if groups is not None:
        recording.set_property("group", groups)
