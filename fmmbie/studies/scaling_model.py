"""A model of one measured run on other numbers of ranks."""

import heapq
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

MODEL_RANKS = tuple(2**i for i in range(11))
# The model's machine. Its network is on the slow side for a cluster.
LATENCY = 5e-6  # seconds for each level of a collective's tree
BANDWIDTH = 5e9  # bytes a second into one rank
FLOPS = 4e10  # of one core, in a matrix product
LOSS = 0.2  # of a divided task, with each doubling of its ranks: to uneven parts, small products and copies
TOP_PRODUCTS = 3  # for each right-hand side: two in the preconditioner, and one in the FMM


@dataclass(frozen=True)
class Model:
    """Work that every rank repeats, rounds of measured tasks, messages, and the FMMs' growing tops."""

    profile: dict[str, Any]

    def stages(self, ranks: int) -> dict[str, float]:
        seconds = Counter[str](self.profile["serial_seconds"])
        for batch in self.profile["rounds"]:
            waiting = LATENCY * math.log2(ranks)
            seconds.update({batch["stage"]: makespan(batch["tasks"], batch["parts"], ranks) + waiting})
        for stage, size in self.profile["stage_bytes"].items():
            seconds.update({stage: size * (1 - 1 / ranks) / BANDWIDTH})
        if tops := self.profile["tops"]:
            parts = [top["parts"] for top in tops]
            inverses, products = zip(*(_top_growth(top, ranks) for top in tops), strict=True)
            seconds.update({"preconditioner": makespan(inverses, parts, ranks)})
            seconds.update({"source batches": sum(products) / ranks})
        return dict(seconds)

    def seconds(self, ranks: int) -> float:
        return sum(self.stages(ranks).values())

    def rows(self) -> list[dict[str, Any]]:
        alone, times = self.seconds(1), map(self.seconds, MODEL_RANKS)
        return [
            {"ranks": ranks, "model_seconds": seconds, "model_speedup": alone / seconds}
            for ranks, seconds in zip(MODEL_RANKS, times, strict=True)
        ]

    def describe(self) -> str:
        most, serial = MODEL_RANKS[-1], self.profile["serial_seconds"]
        stages = self.stages(most)
        slowest, repeated = max(stages, key=stages.__getitem__), max(serial, key=serial.__getitem__)
        total = sum(stages.values())
        return (
            f"a model, not a measurement: {most:,} ranks are {self.seconds(1) / total:.1f} times faster "
            f'than one, and spend {stages[slowest] / total:.0%} of their time in "{slowest}"\n'
            f'the largest part that every rank repeats is {serial[repeated]:.2f} s in "{repeated}"'
        )


def makespan(tasks: Sequence[float], parts: Sequence[int], ranks: int) -> float:
    """The seconds that a round takes, if task i divides into `parts[i]` nearly equal ones.

    Whole tasks are dealt longest first to the idlest rank.
    """
    if max(parts, default=1) > 1:
        counts = np.array(parts)
        work = np.array(tasks) * (1 + LOSS * np.log2(np.minimum(counts, ranks)))
        return float(max(np.max(work * np.ceil(counts / ranks) / counts), work.sum() / ranks))
    loads = [0.0] * ranks
    for seconds in sorted(tasks, reverse=True):
        heapq.heapreplace(loads, loads[0] + seconds)
    return max(loads)


def _top_growth(top: dict[str, Any], ranks: int) -> tuple[float, float]:
    """The seconds that an FMM's top gains on that many ranks: in its inverse, and in its products.

    It couples a subtree from each rank densely, so it grows as the subtrees shrink.
    """
    measured = top["sizes"][0]
    size = np.interp(min(ranks, top["parts"]), top["roots"], top["sizes"])
    inverse = 8 * (size**3 - measured**3)
    products = 8 * (size**2 - measured**2) * TOP_PRODUCTS * top["columns"]
    return float(inverse / FLOPS), float(products / FLOPS)
