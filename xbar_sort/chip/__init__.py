"""The description of a chip.

This package owns `Chip`, the one frozen and validated description that the compiler, the emulator and the cost model
all work from, and `cards.load_chip`, which reads one from a card (a TOML hardware configuration). `mapping` has the
keys for the front end and for placing filters, and `circuits` the word widths and prices.
"""

from xbar_sort.chip.description import Chip

__all__ = ["Chip"]
