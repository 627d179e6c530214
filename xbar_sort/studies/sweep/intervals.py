"""Confidence intervals over chips, each as [estimate, low, high]."""

import numpy as np
from scipy import stats

CONFIDENCE = 0.95


def mean_interval(values: np.ndarray) -> np.ndarray:
    """Return the mean and its 95% Student's t interval. One value gives no interval."""
    if len(values) < 2:
        return np.array([values[0] if len(values) else np.nan, np.nan, np.nan])
    reach = stats.t.ppf((1 + CONFIDENCE) / 2, len(values) - 1) * values.std(ddof=1) / np.sqrt(len(values))
    return values.mean() + np.array([0, -reach, reach])


def share_interval(passed: int, count: int) -> np.ndarray:
    """Return a proportion and its 95% Wilson interval, which keeps a width when all pass or none does."""
    if not count:
        return np.full(3, np.nan)
    return np.array([passed / count, *stats.binomtest(passed, count).proportion_ci(CONFIDENCE, "wilson")])
