"""The transfer functions H₁(s) = C X(s) + D and H₂ᵢ(s₁, s₂) = X(s₁)ᵀ Mᵢ X(s₂), with X(s) = (sE − A)⁻¹B."""

from collections.abc import Sequence

import numpy as np
from pymor.core.exceptions import InversionError
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.core._runtime import warn
from pymor_lqo.responses.frequency._direct_solves import NO_DIGIT, state_uncertainty
from pymor_lqo.responses.frequency._tolerances import Tolerances
from pymor_lqo.responses.time._signals import TOLERANCE
from pymor_lqo.systems._needs import Needs
from pymor_lqo.systems._workspace import Workspace


def linear_transfer(workspace: Workspace, s: complex) -> np.ndarray:
    """H₁(s), by output and input."""
    return np.sum([_responses(term, s)[1] for term in _terms(workspace)], axis=0)


def quadratic_transfer(workspace: Workspace, first: Sequence[complex], second: Sequence[complex],
                       outputs: np.ndarray | None = None) -> np.ndarray:
    """H₂ at all pairs of the points, for the chosen or all outputs. The axes are output, s₁, input, s₂ and input."""
    points, found = list(dict.fromkeys([*first, *second])), []
    for term in _terms(workspace):
        parts = term.given.A.source.empty()
        for s in points:
            X, _ = _responses(term, s)
            parts.append(X.real)
            parts.append(X.imag)
        m, small = len(X), term.given.outputs.without_accelerations.on(parts)
        small = small.resized(small.order, 0).taken(np.arange(len(small)) if outputs is None else outputs)
        to_states = np.kron(np.eye(len(points)), np.kron([[1], [1j]], np.eye(m))).reshape(len(parts), len(points), m)
        left, right = (to_states[:, list(map(points.index, chosen))].reshape(len(parts), -1)
                       for chosen in (first, second))
        found.append(small.bilinear(left, right).reshape(-1, len(first), m, len(second), m))
    return np.sum(found, axis=0)


def _terms(workspace: Workspace) -> list[Workspace]:
    return [workspace] if workspace.without_preparation else workspace.terms()


def _responses(workspace: Workspace, s: complex) -> tuple[VectorArray, np.ndarray]:
    """Return X(s) in the states of the model, and H₁(s)."""
    needs = Needs.of_steady_response(abs(s))
    system = workspace.for_responses(needs)
    try:
        if (equations := workspace.equations_of(system)) is None:
            system = workspace.prepared(needs)
            X = system.pencil.inverse(s)(system.B, False)
            following = (U * s**k for k, U in enumerate(system.following))
            return sum(following, system.to_model(X)), system.outputs.harmonics(X, np.eye(len(X)))[1]
        units = np.eye(equations.inputs)
        elimination = Tolerances(equations, system, units, abs(s)).eliminated(s)
        solutions = list(map(elimination.solution, units))
        if (uncertainty := max(state_uncertainty(elimination, solution) for solution in solutions)) > NO_DIGIT:
            raise InversionError('sE − A is singular to working precision')
    except InversionError as error:
        raise ValueError(f'There is no transfer function at s = {s:g}: the model has a pole there, or its solver fails '
                         f'at this shift ({error}). Choose another point, or reduce the model first.') from None
    if uncertainty > 100 * TOLERANCE:
        warn(f'The last digits of the matrices move the transfer function by up to {uncertainty:.0e} at s = {s:g}. '
             'The model is very stiff, or has a pole nearby.')
    Z = np.hstack([solution.state for solution in solutions])
    return workspace.given.A.source.from_numpy(Z), equations.harmonics(Z, units, s)[1]
