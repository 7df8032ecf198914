"""Low-rank Lyapunov factors from pyMOR's solvers, with the residual verified and the solver restarted on it."""

import numpy as np
import scipy.linalg as spla
from pymor.core.exceptions import AccuracyError, InversionError
from pymor.operators.constructions import IdentityOperator
from pymor.solvers.interface import Solver
from pymor.solvers.matrix_equations.adi import ADILyapunovSolver
from pymor.solvers.matrix_equations.equations import LyapunovEquation
from pymor.solvers.matrix_equations.interface import LyapunovSolverLR
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.core._arithmetic import HALF_DIGITS, ROUNDOFF
from pymor_lqo.core._limits import FACTOR_ENTRIES
from pymor_lqo.core._runtime import logger, quiet
from pymor_lqo.linalg.full._basis import Basis, frobenius_norm, nonzero_vectors
from pymor_lqo.linalg.full._pencil import Pencil

_ADI_STEPS = 100  # Trade-off: pyMOR's ADI copies its whole factor at each step, so short runs beat one long run.
_STAGNATION_RUNS = 8  # Trade-off: a residual that has not halved within eight runs of ADI seldom does later.


class LyapunovError(AccuracyError):
    """A Lyapunov solver has stalled or failed."""


class _ADI(ADILyapunovSolver):
    """One quiet run of pyMOR's ADI, with its own shifts or with the given ones."""

    def __init__(self, real_shifts: np.ndarray | None, shifted_system_solver: Solver | None) -> None:
        super().__init__(adi_tol=ROUNDOFF, adi_maxiter=_ADI_STEPS, shifted_system_solver=shifted_system_solver)
        self.real_shifts = real_shifts
        self.disable_logging()

    def projection_shifts_init(self, *arguments: object) -> np.ndarray:
        return super().projection_shifts_init(*arguments) if self.real_shifts is None else self.real_shifts

    def projection_shifts(self, *arguments: object) -> np.ndarray:
        return super().projection_shifts(*arguments) if self.real_shifts is None else self.real_shifts


class LyapunovFactor:
    """Z = [Z₁, Z₂, …] with (A − αE) Z Zᵀ Eᵀ + E Z Zᵀ (A − αE)ᵀ + B Bᵀ ≈ 0, computed piece by piece on demand.

    The residual of ADI has the form W Wᵀ, with no more columns than B. The next piece solves the equation for W.
    """

    def __init__(self, pencil: Pencil, B: VectorArray, solver: LyapunovSolverLR | None, alpha: float = 0) -> None:
        self._trans, pencil = pencil.primal is not None, pencil.primal or pencil
        self._confine_tests = (pencil if self._trans else pencil.H).confine
        self._A = (pencil.A - alpha * pencil.E).assemble() if alpha else pencil.A
        self._E, self._rhs, self._own_solver = pencil.E, nonzero_vectors(B), solver is not None
        self._shifted_solver = pencil.solver
        self._solver = solver or _ADI(None, pencil.solver)
        self._reductions = {False: 0.0, True: 0.0}  # This is what the latest run with or without real shifts left.
        self._scale = self._rhs.norm2().max(initial=0)
        self._residuals = [1.0]
        self._noise = 0.0
        self._pieces: list[VectorArray] = []
        self._finished = not len(self._rhs)

    def piece(self, i: int) -> VectorArray | None:
        """The piece Zᵢ, or `None` if the equation is solved without it."""
        while len(self._pieces) <= i and not self._finished:
            self._extend()
        return self._pieces[i] if i < len(self._pieces) else None

    def residual(self, pieces: int) -> float:
        """The relative residual after the given number of pieces."""
        return self._residuals[pieces]

    def _extend(self) -> None:
        E = None if isinstance(self._E, IdentityOperator) else self._E
        try:
            with quiet('pymor.algorithms.gram_schmidt.gram_schmidt'), np.errstate(all='ignore'):
                if self._pieces and not self._own_solver:
                    self._choose_shifts(self._residuals[-1] / self._residuals[-2])
                Z = self._solver.solve(LyapunovEquation(self._A, E, self._rhs.copy(), trans=self._trans))
                rhs, noise = self._residual(Z)
        except (InversionError, RuntimeError, ValueError, IndexError) as error:
            raise self._failure(f'failed ({error})') from error
        history = [*self._residuals, rhs.norm2().max(initial=0) / self._scale]
        noise = self._noise + noise / self._scale
        residual = history[-1] + noise
        finished = residual <= HALF_DIGITS and (self._own_solver or history[-1] <= max(ROUNDOFF, 10 * noise))
        if self._own_solver:
            stalled = residual > 0.1 * history[-2]
        else:
            earlier, recent = history[:-_STAGNATION_RUNS], history[-_STAGNATION_RUNS:]
            stalled = bool(earlier) and min(recent) > 0.5 * min(earlier)
        too_large = (sum(map(len, self._pieces)) + len(Z)) * Z.dim > FACTOR_ENTRIES
        has_diverged, is_at_its_end = not residual < 1e8, stalled or too_large
        if has_diverged or noise > HALF_DIGITS or (is_at_its_end and residual > HALF_DIGITS):
            raise self._failure(f'stopped at a relative residual of {residual:.1e}, above {HALF_DIGITS:g}')
        self._pieces.append(Z)
        self._rhs, self._residuals, self._noise = rhs, history, noise
        self._finished = finished or is_at_its_end
        if self._finished:
            logger.info(f'Lyapunov equation: {sum(map(len, self._pieces))} vectors, relative residual {residual:.1e}')

    def _choose_shifts(self, reduction: float) -> None:
        """pyMOR's shifts find single modes well, but get stuck in a dense band of them, where real ones do better."""
        were_real = self._solver.real_shifts is not None
        # The other kind is tried again in time.
        self._reductions = {were_real: reduction, not were_real: 0.9 * self._reductions[not were_real]}
        shifts = None
        if self._reductions[False] > max(self._reductions[True], 0.1):
            A, E = (op.H if self._trans else op for op in (self._A, self._E))
            solve = self._A.apply_inverse_adjoint if self._trans else self._A.apply_inverse
            X = solve(self._rhs, solver=self._shifted_solver)
            slowest = frobenius_norm(self._rhs) / frobenius_norm(E.apply(X))
            fastest = frobenius_norm(A.apply(self._rhs)) / frobenius_norm(E.apply(self._rhs))
            shifts = -np.geomspace(slowest, fastest, 10)  # They span the band that the residual is in.
        self._solver = _ADI(shifts, self._shifted_solver)

    def _residual(self, Z: VectorArray) -> tuple[VectorArray, float]:
        """Find W with residual ≈ W Wᵀ by subspace iteration. Return W, and the norm of what W Wᵀ leaves out."""
        A, E = (op.H if self._trans else op for op in (self._A, self._E))
        B = self._rhs

        def apply(X: VectorArray) -> VectorArray:
            X = self._confine_tests(X)  # With constraints, Aᵀ is the transpose of A on such vectors only.
            return (A.apply(Z.lincomb(Z.inner(E.H.apply(X)))) + E.apply(Z.lincomb(Z.inner(A.H.apply(X))))
                    + B.lincomb(B.inner(X)))

        image = B.copy()
        image.append(E.apply(Z.lincomb(np.random.default_rng(0).standard_normal((len(Z), 4)))))
        image.append(E.apply(Z[max(len(Z) - len(B), 0):]))
        for _ in range(3):
            basis = Basis(B.space, capacity=len(image))
            basis.extend(image)
            image = apply(basis.U)
        if not len(basis):
            return B.space.empty(), 0.0
        values, vectors = spla.eigh(basis.U.inner(image))
        kept = (values > 1e-16 * self._scale) & (np.arange(len(values)) >= len(values) - len(B))
        return basis.U.lincomb(vectors[:, kept] * np.sqrt(values[kept])), float(np.abs(values[~kept]).max(initial=0))

    def _failure(self, what: str) -> LyapunovError:
        remedy = 'Tighten its tolerance or raise its iteration limit' if self._own_solver else 'Give a finite interval'
        name = type(self._solver).__name__ if self._own_solver else 'ADI'
        return LyapunovError(f'The Lyapunov solver {name} {what}. The model may be unstable or '
                             f"barely damped. {remedy}, or use strategy='dense' or 'compressed'.")
