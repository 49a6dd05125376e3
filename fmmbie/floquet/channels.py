"""Channels: the part of the ports that the obstacles and the sources use.

Ports serve every point of the box. At high frequency the obstacles, which fill only part of it, need a
third as many fields to talk with the far cells. The cell problem and the TBC are formed on those.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fmmbie.floquet.ports import Ports
from fmmbie.fmm.skeleton import Skeleton, pivot_rows
from fmmbie.numerics.arrays import Array, chunks
from fmmbie.numerics.dense import LU, lu_of, lu_solve
from fmmbie.potentials.kernels import Functionals
from fmmbie.runtime.scheduler import Scheduler

PROBED_ENTRIES = 2**18  # to a task


@dataclass(frozen=True)
class Channels:
    """Channel c is the charges `charges[:, c]` on the ports. Its vectors hold right-going waves first."""

    ports: Ports
    charges: Array
    proxies: Array  # those of the ports' proxies at which fields are matched
    lu: LU

    @classmethod
    def build(
        cls, ports: Ports, users: Sequence[Functionals], accuracy: float, scheduler: Scheduler
    ) -> "Channels":
        """Those that span the far fields of `users`, to either side. Collective."""
        every = Functionals.join(users)

        def spanning(fields: Array) -> Array:
            return fields[:, Skeleton.of(fields, accuracy).kept]

        def probed(part: slice) -> Array:
            fields = np.hstack([ports.probe(every[part], side) for side in (1, -1)])
            return spanning(fields) if len(parts) > 1 else fields

        parts = list(chunks(len(every), max(len(ports) / 4, PROBED_ENTRIES / len(ports))))
        found = np.hstack(scheduler.map(probed, parts))
        ((fields,),) = scheduler.map(lambda _: (spanning(found),), [None])
        proxies = pivot_rows(fields)[: fields.shape[1]]
        return cls(ports, ports.charges_of(fields), proxies, lu_of(fields[proxies]))

    def __len__(self) -> int:
        return 2 * len(self.proxies)

    def emit(self, sources: Functionals) -> Array:
        """(channels, sources): the strengths that stand for each source."""
        return np.concatenate(
            [lu_solve(self.lu, self.ports.probe(sources, side, self.proxies)) for side in (1, -1)]
        )

    def receive(self, tests: Functionals) -> Array:
        """(tests, channels): what each test reads of a far field of which the channels read given values."""
        return np.roll(self.emit(tests), len(self.proxies), axis=0).T
