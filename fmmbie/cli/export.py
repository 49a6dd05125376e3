"""`fmmbie export`."""

import dataclasses
from argparse import Namespace
from pathlib import Path

from fmmbie.cases.files import blaming
from fmmbie.cases.output import OutputRequest
from fmmbie.cases.table import Folder
from fmmbie.cli.job import DONE, Job
from fmmbie.cli.summary import summary
from fmmbie.results import hdf5
from fmmbie.results.as_json import result_json
from fmmbie.results.outputs import compute, stack
from fmmbie.results.save import check_targets, save


def run(arguments: Namespace, job: Job) -> int:
    result = hdf5.load(arguments.result, job.communicator)
    inputs = [Path(name) for name in (arguments.result, arguments.points) if name]
    points = (
        job.once(lambda: Folder(Path()).points(arguments.points, False).points) if arguments.points else None
    )
    job.once(lambda: check_targets(arguments.output, result.outputs, inputs))
    if points is not None:
        request = OutputRequest(points, gradient="gradient" in result.outputs)
        with blaming(arguments.result):
            steps = [compute(result.at(step).solution, request) for step in range(result.steps or 1)]
        result = dataclasses.replace(result, outputs=stack(steps) if result.steps else steps[0])
    for path in arguments.output:
        save(path, result)
    if job.communicator.rank == 0:
        job.say(result_json(result) if arguments.json else summary(result, arguments.output))
    return DONE
