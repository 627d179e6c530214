"""Texels: circuits whose current peaks when the input meets a voltage that a memristor stores."""

import numpy as np

from xbar_sort.switching.descriptions import Texel

_TEXELS_PER_LOAD = 4


def peak_voltage(texel: Texel, resistance_ohm: np.ndarray) -> np.ndarray:
    return texel.centre_v + texel.slope_v * np.log(resistance_ohm / texel.centre_ohm)


def voltage_range(texel: Texel) -> np.ndarray:
    """Return the lowest and the highest voltage that a texel can store."""
    return peak_voltage(texel, np.array([texel.min_ohm, texel.max_ohm]))


def current(texel: Texel, inputs_v: np.ndarray, peaks_v: np.ndarray) -> np.ndarray:
    """Evaluate the texel's transfer curve, in amperes."""
    return texel.peak_a * (1 - np.tanh((inputs_v - peaks_v) / texel.width_v) ** 2)


def row_output(texel: Texel, inputs_v: np.ndarray, peaks_v: np.ndarray) -> np.ndarray:
    """Return the voltage on the load that the texels along the last axis share. It saturates at the supply."""
    ideal = current(texel, inputs_v, peaks_v).mean(axis=-1) * _TEXELS_PER_LOAD * texel.load_ohm
    return texel.supply_v * np.tanh(ideal / texel.supply_v)


def program(texel: Texel, targets_v: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Program a template. Return the cells' resistances, and the voltages at which the texels then peak."""
    targets_v = np.clip(targets_v, *voltage_range(texel))
    wanted = texel.centre_ohm * np.exp((targets_v - texel.centre_v) / texel.slope_v)
    ohm = wanted * rng.lognormal(0, texel.programming_error, targets_v.shape)
    return ohm, peak_voltage(texel, ohm) + rng.normal(0, texel.mismatch_v, ohm.shape)
