"""Small dense matrices."""

from scipy.linalg import lapack

from fmmbie.errors import SingularError
from fmmbie.numerics.arrays import Array


def inverse_of(matrix: Array) -> Array:
    """An explicit inverse: products with it run several times faster than triangular solves."""
    if not matrix.size:
        return matrix
    # The transpose of a C array is a Fortran array, which LAPACK takes as it is.
    lu, pivots, singular = lapack.zgetrf(matrix.T)
    if singular:
        raise SingularError("a system is exactly singular; change the wavenumber a little")
    return lapack.zgetri(lu, pivots, lwork=64 * len(lu), overwrite_lu=True)[0].T
