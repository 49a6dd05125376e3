"""The ways in which a solve can fail or fall short."""


class InputError(ValueError):
    """Bad input. `key` names the argument or case key; `problem` says what to change."""

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(key, problem)
        self.key, self.problem = key, problem

    def __str__(self) -> str:
        return f"{self.key}: {self.problem}" if self.key else self.problem


class SingularError(ArithmeticError):
    """The problem has no unique answer here: a band edge, or a bound state."""


class AccuracyWarning(UserWarning):
    """The tolerance was missed. The message names the stage, the error reached and the remedy."""
