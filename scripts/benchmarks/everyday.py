"""Loose tolerances, real metals and exported outlines, against the release."""

from benchmarks.tools import jobs
from benchmarks.tools.cases import CASES

EVERYDAY = CASES / "everyday"


def silicon_bars() -> None:
    """One point of a spectrum, to 1e-4."""
    jobs.compare(EVERYDAY / "silicon-bars.toml", turns=7)


BENCHMARKS = (silicon_bars,)
