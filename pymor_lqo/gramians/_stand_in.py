"""A small system that stands in for a full-order one, and the way to it for a model of few states."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg as spla
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.core._checks import EPS, dense
from pymor_lqo.core._limits import DENSE_ORDER
from pymor_lqo.core._operators import matrix_of, unit_vectors
from pymor_lqo.linalg.full._basis import blocks_of
from pymor_lqo.linalg.small._flow import balanced
from pymor_lqo.linalg.small._poles import check_stable
from pymor_lqo.systems._small_system import SmallSystem
from pymor_lqo.systems._system import System


@dataclass(frozen=True, eq=False)
class StandIn:
    """A small `system`, and the maps from its states and test vectors to those of the model.

    `noise` has the sizes of the rounding errors in its entries, beyond those in their last digits. If these are
    `inherent`, they come from the model's own data, and so do not keep a compression from converging.
    """

    system: SmallSystem
    states: Callable[[np.ndarray], VectorArray]
    tests: Callable[[np.ndarray], VectorArray]
    noise: SmallSystem | None = None
    inherent: bool = False

    def with_system(self, system: SmallSystem) -> 'StandIn':
        return replace(self, system=system)

    def of_last_input(self) -> 'StandIn':
        return replace(self, system=replace(self.system, B=self.system.B[:, -1:]),
                       noise=self.noise and replace(self.noise, B=self.noise.B[:, -1:]))

    def check_stable(self) -> None:
        check_stable(self.system.A)

    def perturbed(self, seed: int) -> 'StandIn':
        """With other rounding errors. For the seed 0 they all have one sign, as on a uniform mesh."""
        rng, system, noise = np.random.default_rng(seed), self.system, self.rounding()

        def moved(X: np.ndarray, sizes: np.ndarray) -> np.ndarray:
            return X + sizes * (rng.choice([-1.0, 1.0], X.shape) if seed else 1)

        M = {i: moved(X, noise.M[i]) for i, X in system.M.items()}
        return self.with_system(SmallSystem(moved(system.A, noise.A), moved(system.B, noise.B),
                                            moved(system.C, noise.C),
                                            {i: np.triu(X) + np.triu(X, 1).T for i, X in M.items()}))

    def rounding(self) -> SmallSystem:
        """The sizes of all rounding errors."""
        system, noise = self.system, self.noise
        A, B, C = (0.6 * EPS * np.abs(getattr(system, name)) + getattr(noise, name, 0) for name in 'ABC')
        return SmallSystem(A, B, C,
                           {i: 0.6 * EPS * np.abs(M) + (noise.M[i] if noise else 0) for i, M in system.M.items()})


def check_dense_order(system: System) -> None:
    if system.order > DENSE_ORDER:
        raise ValueError(f"strategy='dense' is limited to {DENSE_ORDER:,} states, since it keeps some twenty dense N×N "
                         f"matrices, and the model has {system.order:,}. Use strategy='auto' or 'compressed'.")


def densified(system: System) -> StandIn:
    """The system in dense matrices, with E = I, and with its states scaled to balance A."""
    check_dense_order(system)
    pencil, space = system.pencil, system.A.source
    units = unit_vectors(space)
    if pencil.has_matrices:
        basis, A = units, pencil.solve_mass(space.from_numpy(dense(matrix_of(system.A, 'A')))).to_numpy()
    else:
        basis = units
        if pencil.is_constrained:
            span = spla.qr(pencil.confine(units).to_numpy(), mode='economic', pivoting=True)[0]
            basis = space.from_numpy(np.ascontiguousarray(span[:, :pencil.dimension]))
        A = np.hstack([basis.inner(pencil.solve_mass(system.A.apply(block))) for block in blocks_of(basis, 256)])
    A, d = balanced(A)
    B, scaled = basis.inner(system.start) / d[:, None], basis.copy()
    scaled.scal(d)

    def spanned(X: np.ndarray) -> VectorArray:
        return scaled.lincomb(X / d[:, None]) if pencil.is_constrained else space.from_numpy(X)

    outputs = system.outputs_on(scaled)
    if not pencil.is_constrained:
        scaled = space.empty()
    return StandIn(SmallSystem(A, B, *outputs), lambda V: system.to_model(spanned(V * d[:, None])),
                   lambda W: system.to_model(pencil.solve_mass(spanned(W / d[:, None]), adjoint=True), dual=True))
