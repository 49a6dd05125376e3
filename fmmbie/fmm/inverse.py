"""The inverse of a planned matrix, through each cluster's scattering matrix.

It is as accurate as the skeletons, so as a preconditioner it leaves GMRES one or two iterations at
any frequency. Cluster c's outputs q obey Z q = g - S U a, where a is what comes in, S holds its
children's scattering matrices, and Z = I + S B couples them. For a leaf, Z is its block and S = I.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fmmbie.fmm.plan import COLUMNS, ROWS, Plan, stack
from fmmbie.numerics.arrays import Array
from fmmbie.numerics.dense import inverse_of
from fmmbie.runtime.scheduler import Scheduler


@dataclass(frozen=True)
class Factor:
    inverse: Array  # Z⁻¹
    response: Array  # Z⁻¹ S U
    scattering: Array  # V Z⁻¹ S U


@dataclass(frozen=True)
class Inverse:
    plan: Plan
    factors: dict[int, Factor]

    def apply(self, rhs: Array) -> Array:
        plan, tree = self.plan, self.plan.tree
        alone: dict[int, Array] = {}
        sent: dict[int, Array] = {}
        for c, cluster in enumerate(tree):
            alone[c] = self.factors[c].inverse @ stack(cluster, rhs, sent)
            if c < len(tree) - 1:
                sent[c] = plan.skeletons[COLUMNS][c].gather(alone[c])
        x = np.empty(rhs.shape, complex)
        received: dict[int, Array] = {}
        for c, cluster in reversed(list(enumerate(tree))):
            output, incoming = alone.pop(c), received.pop(c, None)
            if incoming is not None:
                output -= self.factors[c].response @ incoming
            if cluster.children:
                output = plan.local(c, output)
                if incoming is not None:
                    output += plan.skeletons[ROWS][c].spread(incoming)
            plan.hand_down(ROWS, c, output, x, received)
        return x


def invert(plans: Sequence[Plan], scheduler: Scheduler) -> list[Inverse]:
    """Invert several plans together, a level to each round of tasks."""
    inverses = [Inverse(plan, {}) for plan in plans]
    for height in range(max((plan.tree[-1].height + 1 for plan in plans), default=0)):
        tasks = [
            (i, c) for i in inverses for c, cluster in enumerate(i.plan.tree) if cluster.height == height
        ]
        costs = [sum(map(len, inverse.plan.blocks[c])) ** 3 for inverse, c in tasks]
        for (inverse, c), factor in zip(
            tasks, scheduler.map(lambda t: _factor(*t), tasks, costs), strict=True
        ):
            inverse.factors[c] = factor
    return inverses


def _factor(inverse: Inverse, c: int) -> Factor:
    plan, children = inverse.plan, inverse.plan.tree[c].children
    if children:
        first, second = (inverse.factors[child].scattering for child in children)
        system, cut = np.eye(len(first) + len(second), dtype=complex), len(first)
        system[:cut, cut:], system[cut:, :cut] = first @ plan.blocks[c][0], second @ plan.blocks[c][1]
    else:
        system = plan.blocks[c][0]
    inverted = inverse_of(system)
    if c == len(plan.tree) - 1:
        return Factor(inverted, np.empty(0), np.empty(0))
    rows = plan.skeletons[ROWS][c]
    incoming = rows.spread(np.eye(len(rows.kept)))
    if children:
        incoming = np.concatenate([first @ incoming[: first.shape[1]], second @ incoming[first.shape[1] :]])
    response = inverted @ incoming
    return Factor(inverted, response, plan.skeletons[COLUMNS][c].gather(response))
