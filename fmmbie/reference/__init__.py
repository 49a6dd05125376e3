"""The dense method of Lu, Shen and Zhang (arXiv:2512.12414), as printed but for its misprints.

It is the baseline of every timing and an independent check: it shares no numerics with the solver.
"""

from fmmbie.reference.algorithms import solve, solve_quasi_periodic
from fmmbie.reference.parameters import PAPER, STARS_K30, Parameters

__all__ = ["PAPER", "STARS_K30", "Parameters", "solve", "solve_quasi_periodic"]
