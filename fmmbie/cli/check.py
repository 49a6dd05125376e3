"""`fmmbie check`."""

import json
from argparse import Namespace

from fmmbie.cases.case import load_case
from fmmbie.cases.output import BYTES_PER_VALUE
from fmmbie.cli.job import DONE, Job
from fmmbie.cli.summary import count
from fmmbie.numerics import checks
from fmmbie.problem.limits import MOST_RANKS
from fmmbie.studies.run import check_case


def run(arguments: Namespace, job: Job) -> int:
    case = job.once(lambda: load_case(arguments.case))
    ranks = checks.integer("--ranks", arguments.ranks, 1, MOST_RANKS)
    cost, structure, request = check_case(case), case.structure, case.output
    values = len(case.wavenumbers) * len(case.waves) * len(request.points) * (1 + 2 * request.gradient)
    sharing = max(1, ranks // max(1, len(case.sweep)))  # ranks take whole steps of a sweep
    facts = {
        "unknowns": int(cost.unknowns),
        "bytes_per_rank": cost.bytes_on(sharing) + values * BYTES_PER_VALUE,
        "ranks": ranks,
        "wavenumbers": len(case.wavenumbers),
        "waves": len(case.waves),
        "points": len(request.points),
    }
    layers = f"{count(len(structure.layers), 'layer')}, " if structure.layers else ""
    job.say(
        json.dumps(facts)
        if arguments.json
        else f"{case.path} is valid\n"
        f"{layers}{count(len(structure.row), 'obstacle')} to a cell, "
        f"{count(len(structure.defects), 'defect')}, "
        f"{count(facts['waves'], 'incident wave')}, {count(facts['wavenumbers'], 'wavenumber')}, "
        f"{count(facts['points'], 'point')}\n"
        f"about {count(facts['unknowns'], 'unknown')}, and {facts['bytes_per_rank'] / 1e9:.2f} GB a rank"
        + f" on {ranks:,} ranks" * (ranks > 1)
        + (f"\n{shortfall}" if (shortfall := cost.shortfall(sharing, 1)) else "")
    )
    return DONE
