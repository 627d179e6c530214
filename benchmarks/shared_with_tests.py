"""The tests' circuit solvers and small chips, for the benchmarks, which run as scripts from this folder."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from tests.helpers import circuits, costed_chips

__all__ = ["circuits", "costed_chips"]
