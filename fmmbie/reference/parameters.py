"""The paper's discretisation parameters."""

import math
from dataclasses import dataclass
from numbers import Integral

from fmmbie.errors import InputError

FEWEST_NODES = 16  # four to each side of the box


@dataclass(frozen=True)
class Parameters:
    """Nothing is adaptive: these numbers alone set the cost and the error."""

    H: float  # the cell is cut at y = ±H, which leaves a box
    M: int  # nodes on each obstacle
    N: int  # nodes on the box
    N_p: int  # nodes on the artificial curve
    n: int  # IFB nodes
    curve: tuple[float, float] = (2.5, 2.5)  # semi-axes of the artificial ellipse

    def __post_init__(self) -> None:
        for key in ("M", "N", "N_p"):
            count = getattr(self, key)
            if not isinstance(count, Integral) or count < FEWEST_NODES:
                raise InputError(key, f"is {count}; give a whole number of at least {FEWEST_NODES}")
        if not isinstance(self.n, Integral) or self.n < 2 or self.n % 2:
            raise InputError("n", f"is {self.n}; give an even number above zero")
        if not 0 < self.H < math.inf:
            raise InputError("H", f"is {self.H}; give a number above zero")
        if len(self.curve) != 2 or not all(0 < axis < math.inf for axis in self.curve):
            raise InputError("curve", f"is {self.curve}; give two semi-axes above zero")


# Section 5 of the paper, by (example, wavenumber).
PAPER = {
    (example, k): Parameters(H=math.pi, M=M, N=600, N_p=300, n=n, curve=curve)
    for example, M, curve in [(1, 150, (2.5, 2.5)), (2, 150, (2.5, 2.5)), (3, 600, (2.8, 2.5))]
    for k, n in [(1.25, 32), (1.5, 18)]
}

# The cheapest set found that solves the case `stars-k30` to 1e-9.
STARS_K30 = Parameters(H=2.92, M=372, N=1050, N_p=324, n=46, curve=(2.5, 2.5))
