"""Array types. Inside the solver a point of the plane is the complex number x + iy."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
