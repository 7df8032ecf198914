"""The `direct` strategy: the sparse-dense Sylvester equations of Zulfiqar et al., solved at full order.

Write x(t) = e^{E⁻¹At} E⁻¹B, and Ŝ(t) = e^{Ât}. With S(τ) the solution of A S + E S Âᵀ + E x(τ) B̂ᵀ = 0, and G that
of Aᵀ G + Eᵀ G Â + F = 0,

    P̃ = S(t₁) Ŝ(t₁)ᵀ − S(t₂) Ŝ(t₂)ᵀ,    Eᵀ(Ỹ + 2Z̃) = Σ± e^{(E⁻¹A)ᵀ t} Eᵀ G Ŝ(t)  over t = t₁, t₂.

A projection needs Ỹ + 2Z̃ only in products with P̃ and B, and there the exponential can act on these instead:
e^{E⁻¹At} S(τ) = S(τ + t). So x is needed at a few fixed times, and no iteration computes a full-order exponential.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import scipy.linalg as spla
from pymor.core.exceptions import AccuracyError, InversionError
from pymor.operators.constructions import VectorArrayOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.solvers.matrix_equations.equations import SylvesterEquation
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.core._arithmetic import LEFT_OVER
from pymor_lqo.core._intervals import Interval
from pymor_lqo.core._latest import Latest
from pymor_lqo.gramians._acceptance import NotAcceptedError, Result
from pymor_lqo.gramians._dense_gramians import DenseGramians
from pymor_lqo.gramians._interface import Coordinates, Distance, Gramians, Projection, log_growth
from pymor_lqo.gramians._kernels import Response
from pymor_lqo.gramians._uncertainty import ERROR_TOLERANCE, NORM_TOLERANCE
from pymor_lqo.gramians.direct._blending import MatrixCoordinates
from pymor_lqo.gramians.direct._exponential import propagate
from pymor_lqo.gramians.direct._lyapunov import LyapunovError
from pymor_lqo.gramians.direct._sylvester import PairedSylvesterSolver
from pymor_lqo.gramians.direct._trajectory import Trajectory
from pymor_lqo.linalg.full._basis import frobenius_norm, qr
from pymor_lqo.linalg.small._flow import expm
from pymor_lqo.linalg.small._integrals import Doubling, gramian_factor
from pymor_lqo.systems._small_system import SmallSystem

# Trade-off: S(t₁) − S(t₂) cancels as a reduced pole nears the mirror image of a pole of A. This leaves five digits.
_MOST_CANCELLATION = 1e5
_TRUSTED = NORM_TOLERANCE / 10  # Up to this relative rounding error, a norm at full order is used.
_MOST_ROUNDING = 0.3  # Trade-off: with this relative rounding error, an iteration at full order has no digit left.



class Runner(Protocol):
    def __call__(self, task: Callable[[DenseGramians], tuple[Result, float]], /) -> Result: ...


@dataclass(frozen=True)
class Backing:
    """Small models of the system, for what rounding hides at full order. Both run a task as `Strategy.with_small` does.

    `insisting` returns its result or raises. `trying` gives up early, by raising `NotAcceptedError`.
    """

    insisting: Runner
    trying: Runner
    rounding: float  # Stiffness or sensitivity may cause this relative error at full order.

    def viewed(self, view: Callable[[Gramians], Gramians]) -> 'Backing':
        return Backing(lambda task: self.insisting(lambda small: task(view(small))),
                       lambda task: self.trying(lambda small: task(view(small))), self.rounding)


@dataclass
class Controllability:
    """P̃ in coordinates where `rom` is in Schur form and P̂ = I, and what it takes to move it in time."""

    rom: SmallSystem
    S: dict[float, VectorArray]
    V: VectorArray
    cancellation: float
    T: np.ndarray  # It takes these coordinates to the given ones.


@dataclass
class Observability:
    """G, and the Â of the coordinates that it is in."""

    A: np.ndarray
    G: VectorArray


class DirectGramians(Gramians):
    """Cross Gramians from the model's Sylvester solver."""

    def __init__(self, trajectory: Trajectory, backing: Backing, origin: float = 0.0) -> None:
        self._trajectory, self._backing, self._origin = trajectory, backing, origin
        self._system = trajectory.system
        t1, t2 = trajectory.interval
        self.interval = Interval(t1 - origin, t2 - origin)
        self._ends = [(1.0, self.interval.t1)]  # The sums over the ends have these signs and times.
        if self.interval.finite:
            self._ends.append((-1.0, self.interval.t2))
        self._solver = self._system.solvers.sylvester or PairedSylvesterSolver(self._system.pencil.solver)
        self._latest: Latest[SmallSystem, Controllability] = Latest()
        self._nudge = 0.0  # The reduced poles are moved so far to the left.
        self.rounds_in_data = self._system.structure is not None

    def shifted(self) -> 'DirectGramians':
        return DirectGramians(self._trajectory, self._backing.viewed(lambda small: small.shifted()), self.interval.t1)

    def of_last_input(self) -> 'DirectGramians':
        return DirectGramians(Trajectory(self._system.of_last_input(), self._trajectory.interval),
                              self._backing.viewed(lambda small: small.of_last_input()), self._origin)

    def _source(self, t: float) -> VectorArray:
        if self._backing.rounding > _MOST_ROUNDING:
            raise AccuracyError("The model is so stiff or so sensitive that rounding spoils the equations of "
                                "strategy='direct'. Use strategy='compressed'.")
        if t == self.interval.t2:  # The sum with the origin may differ from t₂ by rounding.
            return self._trajectory.source(self._trajectory.interval.t2)
        return self._trajectory.source(self._origin + t)

    def _solve(self, A: np.ndarray, **sides: object) -> VectorArray:
        equation = SylvesterEquation(self._system.A, NumpyMatrixOperator(A), E=self._system.E, **sides)
        try:
            return self._solver.solve(equation)
        except InversionError as error:
            if self._system.pencil.traits.are_ours:
                raise np.linalg.LinAlgError(str(error)) from error
            raise AccuracyError(f"strategy='direct' needs solves with complex shifts and with their adjoints, and this "
                                f"backend failed at one ({error}). Use strategy='compressed', or give the model a "
                                'shifted_system_solver.') from error

    def _moved(self, rom: SmallSystem, S: dict[float, VectorArray], t: float) -> VectorArray:
        """e^{E⁻¹At} P̃. `S` collects the solutions S(τ)."""
        total = self._system.A.source.zeros(rom.order)
        for sign, end in self._ends:
            if t + end not in S:
                S[t + end] = self._solve(rom.A, B=VectorArrayOperator(self._source(t + end)),
                                         Br=NumpyMatrixOperator(rom.B))
            total.axpy(sign, S[t + end].lincomb(expm(rom.A, end).T) if end else S[t + end])
        return total

    def _cross(self, rom: SmallSystem) -> Controllability:
        return self._latest.get(rom, self._solve_cross)

    def _solve_cross(self, rom: SmallSystem) -> Controllability:
        rom, Z = rom.in_schur_form()
        L = gramian_factor(Doubling(rom.A, self.interval.length), rom.advanced(self.interval.t1).B)
        R = regular(spla.rq(L, mode='r'))  # A triangular change keeps the poles on the diagonal.
        rom = rom.in_basis(R)
        S: dict[float, VectorArray] = {}
        V = self._moved(rom, S, 0.0)
        first = S[self.interval.t1].lincomb(expm(rom.A, self.interval.t1).T) if self.interval.t1 else S[0.0]
        cancellation = frobenius_norm(first) / max(frobenius_norm(V), 1e-300)
        return Controllability(rom, S, V, max(cancellation, 1.0), Z @ R)

    def _sound(self, rom: SmallSystem) -> Controllability | None:
        try:
            P = self._cross(rom)
        except np.linalg.LinAlgError:
            return None
        return P if P.cancellation < _MOST_CANCELLATION else None

    def controllability(self, rom: SmallSystem) -> Controllability:
        P = None if self._nudge else self._sound(rom)
        if P is None and self.interval.finite:
            # The equations are singular here, though the integrals are not. From now on, solve for slightly more
            # damped poles.
            self._nudge = 10 / _MOST_CANCELLATION / self.interval.length
            P = self._sound(replace(rom, A=rom.A - self._nudge * np.eye(rom.order)))
        if P is None:
            raise np.linalg.LinAlgError('The Sylvester equation is singular.')
        self.rounding = LEFT_OVER * max(P.cancellation, 10)
        return P

    def observability(self, rom: SmallSystem, P: Controllability) -> Observability:
        rom, system = P.rom, self._system
        sources = rom.outputs.sources(math.sqrt(2) * np.eye(rom.order))
        R = gramian_factor(Doubling(rom.A.T, self.interval.length), expm(rom.A, self.interval.t1).T @ sources).T
        R = regular(R)
        T, _ = spla.lapack.dtrtri(R)  # It changes to coordinates with Ŷ + 2Ẑ = I.
        F = system.outputs.cross_sources(P.V, rom.outputs).lincomb(T)
        A = R @ rom.A @ T
        return Observability(A, self._solve(A, C=VectorArrayOperator(F, adjoint=True),
                                            Cr=NumpyMatrixOperator(np.eye(rom.order))))

    def project(self, W: Observability, V: Controllability) -> Projection:
        system, r = self._system, V.rom.order
        basis, R = qr(V.V)
        E, A, B = np.zeros((r, r)), np.zeros((r, r)), np.zeros(V.rom.B.shape)
        for sign, t in self._ends:
            moved = self._advanced(V, t).lincomb(np.linalg.inv(R)) if t else basis
            weight = sign * expm(W.A, t).T
            E += weight @ system.E.apply2(W.G, moved)
            A += weight @ system.A.apply2(W.G, moved)
            B += weight @ W.G.inner(self._unfiltered_source(t))
        rom = SmallSystem(np.linalg.solve(E, A), np.linalg.solve(E, B), system.outputs.on(basis))
        G, Ar = W.G, W.A
        return Projection(rom, lambda: self._to_model(basis), lambda: self._test_basis(G, Ar, E), (basis,))

    def coordinates(self, projection: Projection) -> Coordinates:
        return MatrixCoordinates(projection)

    def _advanced(self, P: Controllability, t: float) -> VectorArray:
        """e^{E⁻¹At} V."""
        return self._moved(P.rom, P.S, t)

    def _unfiltered_source(self, t: float) -> VectorArray:
        return self._source(t)

    def _test_basis(self, G: VectorArray, Ar: np.ndarray, Er: np.ndarray) -> VectorArray:
        W = G.space.zeros(len(G))
        for sign, t in self._ends:
            moved = G.lincomb(expm(Ar, t) @ np.linalg.inv(Er).T)
            if t:
                moved = propagate(self._system.geometry.H, moved, t)
            W.axpy(sign, moved)
        return self._to_model(W, dual=True)

    def _to_model(self, X: VectorArray, dual: bool = False) -> VectorArray:
        return self._system.to_model(X, dual)

    def _rounding(self) -> float:
        return self._backing.rounding + self._trajectory.rounding

    def _measured(self, at_full_order: Callable[[], tuple[Result, float]],
                  task: Callable[[DenseGramians], tuple[Result, float]]) -> Result:
        """`at_full_order` also returns the rounding that it can bear. With more, the task runs on a small model."""
        if self._backing.rounding > _TRUSTED:
            with suppress(NotAcceptedError):
                return self._backing.trying(task)
        try:
            result, bearable = at_full_order()
        except LyapunovError:
            if self._system.solvers.lyapunov is None:
                with suppress(NotAcceptedError):
                    return self._backing.trying(task)
            raise
        if self._rounding() > bearable:
            with suppress(NotAcceptedError):
                return self._backing.trying(task)
        return result

    def norm(self) -> float:
        def at_full_order() -> tuple[float, float]:
            square, _ = self._trajectory.squared_norm(lambda square, error: error < 1e-9 * square)
            return math.sqrt(square), _TRUSTED

        return self._measured(at_full_order, lambda small: (small.norm(), _TRUSTED))

    def _inner(self, P: Controllability) -> np.ndarray:
        """Return the share of each output in ⟨H, Ĥ⟩."""
        return self._system.outputs.on(P.V).inner_products(P.rom.outputs)

    def inner(self, rom: SmallSystem) -> float:
        if not self.interval.finite:
            self._trajectory.squared_norm(lambda square, error: error < 1e-3 * square)  # It fails if A is unstable.
        if (P := self._sound(self._driven(rom))) is None:
            raise AccuracyError('The Sylvester equation for the inner product is singular, since a pole of one model '
                                "mirrors a pole of the other. Use strategy='compressed' or 'dense'.")
        return float(self._inner(P).sum())

    def _driven(self, rom: SmallSystem) -> SmallSystem:
        """The small system that the trajectory is compared with."""
        return rom

    def merit(self, rom: SmallSystem) -> float:
        return float(self._merit(DirectGramians.controllability(self, self._driven(rom))).sum())

    def _merit(self, P: Controllability) -> np.ndarray:
        """Return the share of each output in ‖H − Ĥ‖² − ‖H‖²."""
        return Response(P.rom, self.interval).shares - 2 * self._inner(P)

    def distance(self, rom: SmallSystem) -> Distance:
        def measure(small: Gramians) -> tuple[Distance, float]:
            distance = small.distance(rom)
            return distance, distance.relative

        def at_full_order() -> tuple[Distance, float]:
            if (P := self._sound(self._driven(rom))) is None:
                return self._backing.insisting(measure), math.inf
            shares = self._merit(P)
            merit, noise = shares.sum(), LEFT_OVER * P.cancellation
            square, uncertainty = self._trajectory.squared_norm(
                lambda square, error: error < 2e-3 * max(square + merit, 0) or error < noise * square)
            if square + merit <= 2 / ERROR_TOLERANCE * (uncertainty + noise * square):
                return self._backing.insisting(measure), math.inf
            norms = self._trajectory.shares
            distance = Distance.of_squares(np.maximum(norms + shares, noise * norms), norms, rom.outputs)
            distance = distance._replace(absolute=math.sqrt(square + merit))
            return distance, ERROR_TOLERANCE * distance.relative**2  # Three terms that round apart are subtracted.

        return self._measured(at_full_order, measure)

    def uncertainty(self, measure: Callable[[Gramians], float], negligible: float) -> float:
        rounding = self._rounding()
        if rounding > max(negligible, LEFT_OVER):
            with suppress(NotAcceptedError):
                return self._backing.trying(
                    lambda small: (small.uncertainty(measure, negligible), negligible / ERROR_TOLERANCE))
        return rounding

    def growth(self) -> float:
        if not self.interval.finite:
            return 0.0
        t2 = self.interval.t2
        return log_growth(frobenius_norm(self._source(t2)), frobenius_norm(self._source(2 * t2)))


def regular(R: np.ndarray) -> np.ndarray:
    """A triangular factor whose diagonal is raised to the level of rounding, for a system that is not minimal."""
    least = max(1e-15 * np.abs(R).max(), 1e-150)
    return R + np.diag(np.where(np.abs(R.diagonal()) < least, 2 * least, 0))
