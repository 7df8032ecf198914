"""The check of a preparation: one solve with the prepared system must satisfy the equations as the user gave them.

It knows nothing of the steps, so it also catches a wrong step that is added later.
"""

import numpy as np
from pymor.core.exceptions import AccuracyError, InversionError

from pymor_lqo.core._arithmetic import CANCELLED, RANK_TOL
from pymor_lqo.systems._equations import Equations
from pymor_lqo.systems._small_system import with_following
from pymor_lqo.systems._system import System

# Trade-off: this is ten times what the removal of a penalty may change, at the rate up to which it holds.
_RESIDUAL_TOLERANCE = 1e-5


class PreparationCheck:
    """Call it with a shift that is about to be factorized anyway. Only the first call that can solve does any work."""

    def __init__(self, given: System, prepared: System) -> None:
        self._given, self._system, self._has_passed = given, prepared, False

    def __call__(self, shift: complex) -> None:
        if self._has_passed or (equations := Equations.of(self._given)) is None:
            return
        system, rng = self._system, np.random.default_rng(0)
        inputs = system.B[:len(system.B) - (system.initial is not None)]
        lengths = inputs.norm()
        u = rng.uniform(1, 2, len(inputs)) / np.where(lengths > 0, lengths, 1)
        try:
            x = system.pencil.solve(shift, inputs.lincomb(u))
        except InversionError:  # The shift has hit a pole, which the caller will meet too.
            return
        derivatives = [shift**k * u for k in range(len(system.following))]
        Z, U = with_following(system.to_model(x), system.following, derivatives).to_numpy(), u[:, None]
        # A state that should be zero is left with rounding errors of the size of the others, in its own unit.
        units = np.abs(system.to_model(x.space.from_numpy(rng.standard_normal((x.dim, 2)))).to_numpy()).sum(axis=1)
        sizes = np.abs(Z) + x.sup_norm() * units[:, None]
        tolerance = _RESIDUAL_TOLERANCE * max(abs(shift) / system.holds_up_to, 1) ** 2
        residual = np.abs(equations.residual(shift, Z, equations.B @ U, exact=False))
        # One that a penalty holds has no unit that shows, and is accurate against the largest state only.
        errors = tolerance * np.abs(Z) + CANCELLED * sizes + RANK_TOL * np.abs(Z).max()
        is_wrong = residual > equations.terms(shift, errors, tolerance * U)
        if is_wrong.any() and _harms_outputs(equations, shift, Z, u, tolerance, sizes):
            raise AccuracyError(f'The algebraic states or the penalties of this model could not be eliminated '
                                f'accurately: the result breaks the equation in row {int(is_wrong.argmax())}, counted '
                                'from 0. Eliminate those states yourself, or write the algebraic equations as zero '
                                'rows of E.')
        self._has_passed = True


def _harms_outputs(equations: Equations, shift: complex, Z: np.ndarray, u: np.ndarray, tolerance: float,
                   sizes: np.ndarray) -> bool:
    """Whether a solve with the given matrices shows that both the states and the outputs are wrong.

    A residual alone does not: a force on a support, for one, is left out on purpose, and moves nothing that counts.
    """
    try:
        solution = equations.eliminated(shift).solution(u)
    except InversionError:
        return False
    exact, uncertainty = solution.state, solution.correction + solution.uncertainty.sum(axis=1)[:, None]
    found, right, moved = (equations.harmonics(X, u[:, None], shift) for X in (Z, exact, exact + uncertainty))
    return bool(np.any(np.abs(Z - exact) > tolerance * sizes)
                and np.any(np.abs(found - right) > tolerance * np.abs(right).max(axis=0) + 10 * np.abs(moved - right)))
