"""GMRES on a block of right-hand sides. It is PETSc's, or else SciPy's."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fmmbie.errors import InputError
from fmmbie.numerics.arrays import EPSILON, Array
from fmmbie.runtime import petsc

Operator = Callable[[Array], Array]

BASIS_BYTES = 2**29  # the restart length is what fits in this much memory...
LONGEST_RESTART = 200  # ...up to where orthogonalising costs more than restarting
LEAST_RESIDUAL = 2e-14  # rounding in the operator hides anything smaller


@dataclass(frozen=True)
class Outcome:
    solution: Array
    iterations: int
    residual: float  # the true one, relative, of the worst column


@dataclass(frozen=True)
class Krylov:
    name: str = "scipy"
    options: tuple[str, ...] = ()

    @classmethod
    def choose(cls, name: str = "auto", options: Sequence[str] = ()) -> "Krylov":
        name = str(name).lower()
        if name not in ("auto", "petsc", "scipy"):
            raise InputError("krylov", f'is {name!r}; use "auto", "petsc" or "scipy"')
        options = tuple(options.split() if isinstance(options, str) else options)
        if name == "petsc" and not petsc.load(options):
            raise InputError(
                "krylov", 'petsc4py is not installed or does not load; install it, or use "scipy"'
            )
        name = "petsc" if name != "scipy" and petsc.load(options) else "scipy"
        if options and name != "petsc":
            raise InputError("petsc_options", f"{options[0]} is for PETSc, which is not in use; remove it")
        if options:
            petsc.check(options)
        return cls(name, options)

    def solve(
        self, apply: Operator, precondition: Operator, rhs: Array, rtol: float, most: int = 40
    ) -> Outcome:
        """Solve `apply(x) = rhs` for a block (n, m), as one stacked system preconditioned on the right.

        Each column is scaled to unit length, and the whole residual is brought below `rtol`.
        """
        scale = np.linalg.norm(rhs, axis=0)
        if not scale.any():
            return Outcome(np.zeros(rhs.shape, complex), 0, 0.0)
        block = np.ascontiguousarray(rhs / np.where(scale > 0, scale, 1), complex)

        apply, precondition = _recalling(apply), _recalling(precondition)

        def stacked(operator: Operator) -> Operator:
            return lambda x: operator(x.reshape(block.shape)).ravel()

        method = self._by_petsc if self.name == "petsc" else _by_scipy
        restart = int(np.clip(BASIS_BYTES // block.nbytes, 4, min(most, LONGEST_RESTART)))
        # The rounding of m columns adds up like √m.
        rtol = max(rtol / np.sqrt(block.shape[1]), LEAST_RESIDUAL)
        x, iterations = method(stacked(apply), stacked(precondition), block.ravel(), rtol, restart, most)
        x = x.reshape(block.shape)
        residual = np.nan_to_num(np.linalg.norm(apply(x) - block, axis=0).max(), nan=np.inf)
        return Outcome(x * scale, iterations, float(residual))

    def _by_petsc(
        self, apply: Operator, precondition: Operator, b: Array, rtol: float, restart: int, most: int
    ) -> tuple[Array, int]:
        library = petsc.load()
        # A real build sees the real and imaginary parts as separate unknowns.
        b = b.view(library.ScalarType)
        matrix = library.Mat().createPython([len(b)] * 2, _Shell(apply), comm=library.COMM_SELF)
        matrix.setUp()
        x, rhs = matrix.createVecs()
        rhs.array[:] = b
        ksp = library.KSP().create(comm=library.COMM_SELF)
        try:
            with petsc.options_set(self.options, defaults=_stable_orthogonalisation(library)):
                ksp.setOperators(matrix)
                ksp.setType("gmres")
                ksp.setGMRESRestart(restart)
                ksp.getPC().setType("python")
                ksp.getPC().setPythonContext(_Shell(precondition))
                ksp.setTolerances(rtol=rtol, atol=0, max_it=most)
                # Other methods keep the side of preconditioning that they support.
                if not library.Options().hasName("ksp_type"):
                    ksp.setPCSide(library.PC.Side.RIGHT)
                ksp.setFromOptions()
                ksp.solve(rhs, x)
            return x.array.view(complex).copy(), ksp.getIterationNumber()
        finally:
            for item in (ksp, matrix, x, rhs):
                item.destroy()


def _stable_orthogonalisation(library: Any) -> tuple[str, ...]:
    """Ask for modified Gram-Schmidt, since the classical default stalls well above rounding level."""
    renamed = library.Sys.getVersion() >= (3, 26, 0)
    option = ("-ksp_orthogonalization", "mgs") if renamed else ("-ksp_gmres_modifiedgramschmidt",)
    return () if library.Options().hasName(option[0]) else option


def _recalling(operator: Operator) -> Operator:
    """Answer a multiple of the last argument from memory: after one iteration, GMRES asks for little else."""
    last: list[Array] = []

    def recall(x: Array) -> Array:
        if last and (size := np.vdot(last[0], last[0]).real):
            factor = np.vdot(last[0], x) / size
            if np.linalg.norm(x - factor * last[0]) <= 8 * EPSILON * abs(factor) * np.sqrt(size):
                return factor * last[1]
        last[:] = x.copy(), operator(x)
        return last[1].copy()

    return recall


@dataclass(frozen=True)
class _Shell:
    """An operator as the context of a Python `Mat` or `PC`."""

    operator: Operator

    def mult(self, owner: Any, x: Any, y: Any) -> None:
        y.array[:] = self.operator(x.array_r.view(complex)).view(y.array.dtype)

    apply = mult


def _by_scipy(
    apply: Operator, precondition: Operator, b: Array, rtol: float, restart: int, most: int
) -> tuple[Array, int]:
    from scipy.sparse.linalg import LinearOperator, gmres

    operator = LinearOperator((len(b),) * 2, lambda y: apply(precondition(y)), dtype=complex)
    history: list[float] = []
    y, _ = gmres(
        operator, b, rtol=rtol, restart=restart, maxiter=-(-most // restart),
        callback=history.append, callback_type="pr_norm",
    )  # fmt: skip
    return precondition(y), len(history)
