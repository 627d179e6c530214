"""Measured errors, tabulated over a cell's state and age."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from itertools import pairwise
from typing import Annotated, Self

from pydantic import Field, model_validator

from xbar_sort.config import Config

MAX_TAIL = 1.5

Siemens = Annotated[float, Field(ge=0, le=1, strict=True)]
Shift = Annotated[float, Field(ge=-1, le=1, strict=True)]
Skew = Annotated[float, Field(ge=-1, le=1, strict=True)]
Tail = Annotated[float, Field(ge=0, le=MAX_TAIL, strict=True)]
Seconds = Annotated[float, Field(gt=0, strict=True)]

COLUMNS = ("mean_siemens", "std_siemens", "skew", "tail")


def _check_rising(name: str, values: Sequence[float]) -> None:
    if any(later <= earlier for earlier, later in pairwise(values)):
        raise ValueError(f"{name} must rise from each entry to the next; sort the table")


class ErrorTable(Config):
    """An error whose distribution depends on the state: linear between states, constant beyond them."""

    states_siemens: tuple[Siemens, ...] = Field(min_length=1, description="Tabulated conductances, rising.")
    mean_siemens: tuple[Shift, ...] | None = Field(default=None, description="Mean error at each state; none is 0.")
    std_siemens: tuple[Siemens, ...] = Field(description="Standard deviation at each state.")
    skew: tuple[Skew, ...] | None = Field(
        default=None,
        description="Side of the heavy tail at each state, from -1 (below) to 1 (above); none is 0.",
    )
    tail: tuple[Tail, ...] | None = Field(
        default=None, description="Weight of the tails at each state, up to 1.5; none or 0 is Gaussian."
    )

    @model_validator(mode="after")
    def _check_shape(self) -> Self:
        _check_rising("states_siemens", self.states_siemens)
        for name in COLUMNS:
            values = getattr(self, name)
            if values is not None and len(values) != len(self.states_siemens):
                raise ValueError(
                    f"{name} has {len(values)} entries for {len(self.states_siemens)} states; give one for each state"
                )
        return self


class DriftTable(Config):
    """The change since writing: one row for each time, one column for each state as written."""

    states_siemens: tuple[Siemens, ...] = Field(min_length=1, description="Tabulated conductances, rising.")
    times_s: tuple[Seconds, ...] = Field(
        min_length=1, description="Tabulated ages, rising. Other ages than 0 must lie within them."
    )
    mean_siemens: tuple[tuple[Shift, ...], ...] | None = Field(
        default=None, description="Mean change at each time and state; none is 0."
    )
    std_siemens: tuple[tuple[Siemens, ...], ...] = Field(
        description="Standard deviation of the change at each time and state."
    )
    skew: tuple[tuple[Skew, ...], ...] | None = Field(
        default=None, description="Side of the heavy tail, from -1 (below) to 1 (above); none is 0."
    )
    tail: tuple[tuple[Tail, ...], ...] | None = Field(
        default=None, description="Weight of the tails, up to 1.5; none or 0 is Gaussian."
    )

    @model_validator(mode="after")
    def _check_shape(self) -> Self:
        _check_rising("states_siemens", self.states_siemens)
        _check_rising("times_s", self.times_s)
        num_times, num_states = len(self.times_s), len(self.states_siemens)
        for name in COLUMNS:
            rows = getattr(self, name)
            if rows is not None and [len(row) for row in rows] != [num_states] * num_times:
                raise ValueError(
                    f"{name} does not fit the table; give {num_times} rows (times) of {num_states} (states)"
                )
        return self

    def at(self, age_s: float) -> ErrorTable:
        """Interpolate the table at one age. Mean, variance and shape are linear in log time between rows."""
        if not self.times_s[0] <= age_s <= self.times_s[-1]:
            raise ValueError(f"{age_s:g} s is outside the drift table")
        late = bisect_left(self.times_s, age_s)
        early = max(late - 1, 0)
        span = math.log(self.times_s[late] / self.times_s[early])
        share = math.log(age_s / self.times_s[early]) / span if span else 0.0

        def blend(rows: Sequence[Sequence[float]]) -> tuple[float, ...]:
            return tuple(a + share * (b - a) for a, b in zip(rows[early], rows[late], strict=True))

        variance = blend([[std**2 for std in row] for row in self.std_siemens])
        # Blends of valid rows are valid, but for rounding at the bounds.
        return ErrorTable.model_construct(
            states_siemens=self.states_siemens,
            mean_siemens=blend(self.mean_siemens) if self.mean_siemens else None,
            std_siemens=tuple(math.sqrt(max(value, 0.0)) for value in variance),
            skew=blend(self.skew) if self.skew else None,
            tail=blend(self.tail) if self.tail else None,
        )
