"""`fmmbie example`."""

from argparse import Namespace

from fmmbie import examples
from fmmbie.cli.job import DONE, Job


def run(arguments: Namespace, job: Job) -> int:
    job.say(examples.path(f"example{arguments.number}").read_text().rstrip())
    return DONE
