"""A solution as nested dictionaries of arrays, numbers and strings.

Result files and checkpoints store this tree, so its names and meanings are a format, which
docs/stored-solutions.md defines. They are written out here, and follow no class of the solver.
"""

from fmmbie.solution.stored.format1 import upgraded
from fmmbie.solution.stored.read import read
from fmmbie.solution.stored.schema import FORMAT_VERSION, SplitArray, whole
from fmmbie.solution.stored.write import write

__all__ = ["FORMAT_VERSION", "SplitArray", "read", "upgraded", "whole", "write"]
