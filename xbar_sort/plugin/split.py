"""How SpikeInterface marks a recording that is one group of another's channels."""

SPLIT_ANNOTATION = "split_by_property"
