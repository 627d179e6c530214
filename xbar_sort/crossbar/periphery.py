"""A crossbar's periphery: how weights are stored in cells, how DACs drive the rows, and how ADCs read the columns."""

from typing import Literal

from pydantic import Field

from xbar_sort.config import Config


class Weights(Config):
    """Weight quantisation, bit slicing and sign encoding: how a signed weight becomes conductances."""

    bits: int | None = Field(
        None, ge=1, le=16, description="Bits of magnitude, beside the sign. With none, weights are analogue."
    )
    bits_per_cell: int | None = Field(
        None,
        ge=1,
        le=17,
        description="Bits in one cell; a longer weight is sliced over columns. With none, one cell holds it all.",
    )
    encoding: Literal["differential", "offset"] = Field(
        "differential",
        description="A pair of columns whose currents are subtracted before the ADC; or one column around "
        "mid-scale, less an offset column that has its own conversion.",
    )
    scaling: Literal["column", "filter", "global"] = Field(
        "column",
        description="Whose largest weight takes the top level: each filter's on each core, each filter's, "
        "or the largest of all.",
    )

    @property
    def top_code(self) -> int:
        """The largest integer that is stored. An offset code holds the sign too."""
        top = 2 ** (self.bits or 1) - 1
        return 2 * top if self.encoding == "offset" else top

    @property
    def num_slices(self) -> int:
        """The number of cells that one weight is bit-sliced over."""
        if self.bits is None or self.bits_per_cell is None:
            return 1
        return -(-self.top_code.bit_length() // self.bits_per_cell)

    def columns_for(self, num_filters: int) -> int:
        """Count the columns that `num_filters` filters take on one core."""
        return self.num_slices * (num_filters + 1 if self.encoding == "offset" else 2 * num_filters)

    def converters_for(self, num_filters: int) -> int:
        """Count the ADC conversions in one read (matrix-vector multiplication) of `num_filters` filters."""
        return self.columns_for(num_filters) // (1 if self.encoding == "offset" else 2)

    def filters_in(self, num_columns: int) -> int:
        """Count the filters that fit in `num_columns` columns."""
        groups = num_columns // self.num_slices
        return groups - 1 if self.encoding == "offset" else groups // 2


class Inputs(Config):
    """The DACs: how a sample is quantised and applied to a row."""

    bits: int | None = Field(
        None, ge=2, le=16, description="Bits of a sample, sign included. With none: no rounding or clipping."
    )
    encoding: Literal["amplitude", "pulse-width", "bit-serial"] = Field(
        "amplitude",
        description="A voltage in proportion to the sample; a pulse as long as the sample; or one read and "
        "conversion for each bit of its two's complement.",
    )
    read_voltage_v: float = Field(0.2, gt=0, le=10, description="Row voltage at full scale.")
    read_time_s: float = Field(10e-9, gt=0, le=1, description="Length of one read, or of the longest pulse.")
    headroom: float = Field(
        1.0, ge=0.01, le=100, description="Full scale, as a multiple of the peak seen in calibration."
    )

    @property
    def num_reads(self) -> int:
        """The number of reads that one sample takes: one for each bit if the input is bit-serial, and otherwise one."""
        return self.bits if self.bits and self.encoding == "bit-serial" else 1


class Adc(Config):
    """The converter behind each column, or pair of columns."""

    bits: int | None = Field(None, ge=2, le=16, description="Bits of a conversion. With none: no rounding or clipping.")
    headroom: float = Field(
        1.0, ge=0.01, le=100, description="Full scale, as a multiple of the column's peak in calibration."
    )
    full_scale: float | None = Field(
        None,
        gt=0,
        le=1e6,
        description="A fixed range for all columns, in currents of one top-level cell at full-scale input. "
        "With none, each column's range is calibrated.",
    )
    per_core: int | None = Field(
        None,
        ge=1,
        le=4096,
        description="ADCs on a core, which its columns share. With none, as many as its widest read needs.",
    )
    conversion_time_s: float = Field(0.0, ge=0, le=1, description="Time of one conversion.")
