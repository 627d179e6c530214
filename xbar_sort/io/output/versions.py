"""The versions that a figure depends on."""

import hashlib
import platform
from functools import cache
from importlib import metadata
from pathlib import Path

_PACKAGES = ("xbar-sort", "numpy", "scipy", "numba", "torch", "scikit-learn", "spikeinterface")


def package_versions(*others: str) -> dict[str, str]:
    """Look up the versions of Python, the packages that compute a sort, and `others`, without importing them."""
    versions = {"python": platform.python_version()}
    for package in (*_PACKAGES, *others):
        try:
            versions[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            versions[package] = "unknown"
    return versions


@cache
def code_identity() -> dict[str, str]:
    """Identify the software that computes a figure, to tell whether two machines or two runs can share work.

    A build tag, such as torch's ``+cpu``, is left out. Our source is hashed, as it may differ under one version number.
    """
    digest, package = hashlib.sha256(), Path(__file__).parents[2]
    for name in sorted(path.relative_to(package).as_posix() for path in package.rglob("*.py")):
        if not name.startswith(("cli/", "report/")) and not name.endswith(("/page.py", "/plots.py")):
            digest.update((package / name).read_text(encoding="utf-8").encode())
    versions = {name: version.partition("+")[0] for name, version in package_versions().items() if name != "python"}
    return {**versions, "xbar-sort source": digest.hexdigest()[:16]}
