"""The versions that a figure depends on."""

import platform
from importlib import metadata

_PACKAGES = ("xbar-sort", "numpy", "scipy", "numba", "torch", "scikit-learn", "spikeinterface")


def package_versions(*others: str) -> dict[str, str]:
    """The versions of Python, of the packages that compute a sort, and of `others`. Imports none of them."""
    versions = {"python": platform.python_version()}
    for package in (*_PACKAGES, *others):
        try:
            versions[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            versions[package] = "unknown"
    return versions
