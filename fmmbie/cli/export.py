"""`fmmbie export`."""

import dataclasses
from argparse import Namespace
from pathlib import Path

from fmmbie.cli.job import DONE, Job
from fmmbie.cli.summary import summary
from fmmbie.io import hdf5
from fmmbie.io.as_json import result_json
from fmmbie.io.files import blaming
from fmmbie.io.outputs import compute, stack
from fmmbie.io.save import check_targets, save
from fmmbie.io.table import Folder
from fmmbie.io.wanted import Wanted


def run(arguments: Namespace, job: Job) -> int:
    result = hdf5.load(arguments.result, job.team)
    inputs = [Path(name) for name in (arguments.result, arguments.points) if name]
    points = (
        job.once(lambda: Folder(Path()).points(arguments.points, False).points) if arguments.points else None
    )
    job.once(lambda: check_targets(arguments.output, result.outputs, inputs))
    if points is not None:
        wanted = Wanted(points, gradient="gradient" in result.outputs)
        with blaming(arguments.result):
            steps = [compute(result.at(step).solution, wanted) for step in range(result.steps or 1)]
        result = dataclasses.replace(result, outputs=stack(steps) if result.steps else steps[0])
    for path in arguments.output:
        save(path, result)
    if job.team.rank == 0:
        job.say(result_json(result) if arguments.json else summary(result, arguments.output))
    return DONE
