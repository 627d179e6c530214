"""The device models that a card's ``cell.model`` can name."""

from xbar_sort.devices.cell import Cell
from xbar_sort.devices.figures import DEFAULT_MODEL
from xbar_sort.devices.model import DeviceModel

DEVICE_MODELS: dict[str, type[DeviceModel]] = {DEFAULT_MODEL: Cell}
