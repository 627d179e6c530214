"""A crossbar's whole design, from its cells to its converters, and the checks that its parts fit together."""

from collections.abc import Mapping
from typing import Any, Self

from pydantic import SerializeAsAny, field_validator, model_validator

from xbar_sort.config import Config, registered
from xbar_sort.crossbar.core import Core
from xbar_sort.crossbar.periphery import Adc, Inputs, Weights
from xbar_sort.devices.cell import Cell
from xbar_sort.devices.figures import DEFAULT_MODEL
from xbar_sort.devices.model import DeviceModel, Programming
from xbar_sort.devices.registry import DEVICE_MODELS

# The cost model divides the energy of programming by the time until the next rewrite.
_MIN_PERIOD_S = 1e-12


class ArrayDesign(Config):
    """Everything that decides what an array computes. The defaults are ideal."""

    weights: Weights = Weights()
    cell: SerializeAsAny[Cell | DeviceModel] = Cell()
    programming: Programming = Programming()
    core: Core = Core()
    inputs: Inputs = Inputs()
    adc: Adc = Adc()

    def block_time_s(self, num_filters: int) -> float:
        """Return the seconds that one core takes to apply one sample to a block of filters.

        Each read (one for each bit of a bit-serial input) is followed by the conversions of its columns, which take
        turns at the core's ADCs.

        Parameters
        ----------
        num_filters : int
            The number of filters that have columns in the block.
        """
        conversions = self.weights.converters_for(num_filters)
        turns = 0 if self.adc.bits is None else -(-conversions // (self.adc.per_core or conversions))
        return self.inputs.num_reads * (self.inputs.read_time_s + turns * self.adc.conversion_time_s)

    @property
    def _needs_exact_solve(self) -> bool:
        """Whether the idle cells alone rule out the fast wire solver, whatever the weights will be."""
        core, g_off = self.core, self.cell.g_off_siemens
        if not g_off or not (core.row_wire_ohm or core.column_wire_ohm) or core.wire_solver == "fast":
            return False
        # Sneak current passes along both a row and a column. At a load of 1 it is far beyond the fast solver's range.
        load = g_off * (core.row_wire_ohm * core.column_wire_ohm) ** 0.5 * core.rows * core.columns
        return core.wire_solver == "exact" or core.idle_lines == "floating" or load > 1

    @field_validator("cell", mode="before")
    @classmethod
    def _choose_device_model(cls, table: Any) -> Any:
        if isinstance(table, DeviceModel):
            return table
        name = table.get("model", DEFAULT_MODEL) if isinstance(table, Mapping) else DEFAULT_MODEL
        return registered(DEVICE_MODELS, name, "cell.model").model_validate(table)

    @model_validator(mode="after")
    def _check_parts_agree(self) -> Self:
        self.cell.check_programming(self.programming)
        for name in ("age_s", "refresh_s"):
            if 0 < (getattr(self.programming, name) or 0) < _MIN_PERIOD_S:
                raise ValueError(f"programming.{name} is shorter than any write pulse; give it in seconds")
        weights = self.weights
        if weights.bits is None and weights.bits_per_cell is not None:
            raise ValueError("analogue weights cannot be sliced; set weights.bits, or weights.bits_per_cell=none")
        holds_one_bit = weights.bits is not None and (weights.bits_per_cell == 1 or weights.top_code == 1)
        if self.cell.kind == "binary" and not holds_one_bit:
            raise ValueError("a binary cell holds one bit; set weights.bits and weights.bits_per_cell=1")
        if self.cell.kind == "binary" and self.core.compensate_wires:
            raise ValueError("a binary cell cannot be tuned to cancel wires; set core.compensate_wires=false")
        if weights.filters_in(self.core.columns) < 1:
            raise ValueError(
                f"one filter takes {weights.columns_for(1)} columns, but core.columns is "
                f"{self.core.columns}; raise core.columns or weights.bits_per_cell"
            )
        if self.inputs.encoding != "amplitude" and self.inputs.bits is None:
            raise ValueError(
                f"{self.inputs.encoding} inputs need a number of bits; set inputs.bits, or inputs.encoding=amplitude"
            )
        if self._needs_exact_solve:
            self.core.check_solvable()
        voltages = (self.cell.set_voltage_v, self.cell.reset_voltage_v) if isinstance(self.cell, Cell) else (None,)
        if self.core.write_scheme == "half-voltage" and None in voltages:
            raise ValueError(
                "the half-voltage write needs the cell's switching voltages; set cell.set_voltage_v and "
                "cell.reset_voltage_v"
            )
        return self
