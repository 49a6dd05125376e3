"""The `fmmbie` command. Each subcommand is a module with a `run`, imported only when it is called."""

from collections.abc import Sequence
from importlib import import_module

from fmmbie.cli.arguments import parse
from fmmbie.runtime import threads


def main(words: Sequence[str] | None = None) -> int:
    threads.prepare()
    arguments = parse(words)
    from fmmbie.cli.job import supervise

    return supervise(
        arguments, lambda job: import_module(f"fmmbie.cli.{arguments.command}").run(arguments, job)
    )
