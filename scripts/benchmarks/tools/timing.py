"""Time runs inside one process. This file also serves the release, so it names nothing of fmmbie's."""

import math
import sys
import time
from collections.abc import Callable
from typing import Any


def forget() -> None:
    """Empty the solver's caches of what depends on a problem. The unbounded ones hold constants."""
    for name, module in list(sys.modules.items()):
        if name.startswith("fmmbie."):
            for item in list(vars(module).values()):
                if hasattr(item, "cache_info") and item.cache_info().maxsize is not None:
                    item.cache_clear()


def best(
    *runs: Callable[[], Any], turns: int = 3, clock: Callable[[], float] = time.process_time
) -> list[tuple[float, Any]]:
    """The least time of each run, with its result. They take turns, and each starts with empty caches."""
    found: list[tuple[float, Any]] = [(math.inf, None)] * len(runs)
    for _ in range(turns):
        for i, run in enumerate(runs):
            forget()
            start = clock()
            result = run()
            found[i] = min(found[i][0], clock() - start), result
    return found
