"""Cell solves at many Bloch phases, shared among the ranks."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from fmmbie.floquet.bloch import Bloch
from fmmbie.floquet.problem import CellProblem
from fmmbie.floquet.rule import Rule
from fmmbie.numerics.arrays import Array, chunks
from fmmbie.runtime.scheduler import Scheduler


def solve_cells(
    problem: CellProblem,
    bloch: Bloch,
    forcing: Callable[[slice], Array],
    scheduler: Scheduler,
    order: int = 0,
) -> Array:
    """W(β) times `forcing(some phases)`, with the phases shared among the ranks.

    The nodes of a rule come with its `order`, and each goes back to the rank that has factored it.
    """

    def solve(part: slice) -> tuple[Array]:
        return (problem.respond(bloch[part], forcing(part), keep=bool(order)),)

    def inputs(part: slice) -> tuple[object, ...]:
        # Rounding may differ with the number of threads, so the fingerprint takes a coarse look.
        return problem.label, bloch[part].key, (forcing(part) + 1.37).astype(np.complex64)

    parts = batches(problem, len(bloch), order)
    done = scheduler.map(solve, parts, inputs=inputs, at_hand=lambda part: problem.has_kept(bloch[part]))
    return np.concatenate([states for (states,) in done])


def solve_between(
    problem: CellProblem,
    coarse: Rule,
    fine: Rule,
    incoming: Callable[[Bloch], Array],
    scheduler: Scheduler,
) -> Array:
    """W(β) times a field `incoming` on the interface, which needs a finer rule than W itself does.

    W is interpolated from the nodes of `coarse` to those of `fine`.
    """
    r = problem.interface

    def solve(task: tuple[int, Array]) -> tuple[Array]:
        panel, children = task
        own = coarse.bloch[panel * coarse.order : (panel + 1) * coarse.order]
        t, states = fine[children].t.ravel(), []
        matrices = np.concatenate(
            [problem.matrices(own[part])[:, :, :r] for part in batches(problem, len(own), len(own))]
        )
        for part in chunks(len(t), 2**21 / (coarse.order * problem.size)):
            forcing = incoming(fine[children].bloch[part])
            products = np.tensordot(forcing, matrices, (1, 2))  # (fine, columns, coarse, size)
            states.append(
                (coarse.interpolation(panel, t[part])[:, None, None] @ products)[:, :, 0].swapaxes(1, 2)
            )
        return (np.concatenate(states),)

    tasks = list(coarse.children(fine))
    return np.concatenate(
        [states for (states,) in scheduler.map(solve, tasks, [coarse.order + len(own) for _, own in tasks])]
    )


def batches(problem: CellProblem, count: int, order: int) -> list[slice]:
    """Each panel is cut alike, in an even number of parts."""
    if not order:
        return list(chunks(count, problem.batch))
    marks = np.linspace(0, order, min(order, 2 * -(-order // (2 * problem.batch))) + 1).astype(int).tolist()
    return [slice(first + a, first + b) for first in range(0, count, order) for a, b in pairwise(marks)]
