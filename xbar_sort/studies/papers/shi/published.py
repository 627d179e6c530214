"""The accuracy that the paper reports. Its Table II is in `cost.paper_accounting`."""

SOURCE = "Shi et al. 2022"
CITATION = (
    "Shi, Ananthakrishnan, Oh, Liu, Hota, Cauwenberghs and Kuzum, A Neuromorphic Brain Interface based on RRAM "
    "Crossbar Arrays for High Throughput Real-time Spike Sorting"
)
# Mean F1 in percent, in software and in hardware.
TABLE_I = {"NeuroNexus-32": (92.89, 92.48), "NeuroFITM": (96.04, 94.62)}
# An F1 in percent, and how many units pass it (section III-C).
F1_FLOORS = {"NeuroNexus-32": (90, "11 of 12"), "NeuroFITM": (85, "2 of 2")}
# The figure that shows a data set's score traces, and its units and channels.
TRACED = {"NeuroNexus-32": ("Fig. 10", 3, 3), "NeuroFITM": ("Fig. 11", 2, 4)}
