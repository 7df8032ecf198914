"""The responses at the frequencies where a projection has failed, from a factorization at few of them.

With T = (s₀E − A)⁻¹E, the state at s solves (I + (s − s₀) T) z = z₀. One Arnoldi basis of T serves all s near s₀. Its
vectors all fall off along a chain as z₀ does, so it keeps the tiny components that a basis for a whole band loses.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from pymor.core.exceptions import InversionError

from pymor_lqo.core._arithmetic import RANK_TOL
from pymor_lqo.core._runtime import counting_factorizations, progress
from pymor_lqo.responses.frequency._direct_solves import (
    NO_DIGIT,
    DirectResponse,
    HarmonicInputs,
    evaluated,
    limit_at_pole,
    nudged,
    parts,
    state_uncertainty,
)
from pymor_lqo.responses.frequency._tolerances import ACCEPTED_ERROR, Tolerances
from pymor_lqo.systems._equations import Elimination, Solution

_STEPS_PER_ROUND = 8  # Trade-off: eight refined solves cost about as much as a factorization in the plane.
_MOST_ROUNDS = 8  # Trade-off: a longer basis costs more in orthogonalization than another factorization does.
_STEPS_LEFT_OUT = 3  # Trade-off: the error is estimated by the difference to a basis that lacks the last three vectors.
_GOAL = ACCEPTED_ERROR / 10
ADVICE = ('No projection gives the response at these frequencies: the band has too many modes, or an output is tiny '
          'there. Ask for fewer frequencies, or reduce the model on the band with FLBTReductor and sweep that')


class Group(NamedTuple):
    """The responses to the tones with these numbers. Their states are `vectors` · `coefficients`."""

    tones: np.ndarray
    exact: DirectResponse
    vectors: np.ndarray | None  # At a pole, the state has no limit.
    coefficients: np.ndarray


def eliminated(check: Tolerances, tones: HarmonicInputs, chosen: np.ndarray) -> Iterator[Group]:
    """Yield the responses to the chosen tones. Raises `UndampedError` at a pole that an output sees."""
    order, misses = chosen[np.argsort(tones.w[chosen], kind='stable')], 0
    is_open = np.isin(np.arange(len(tones.w)), chosen)
    with progress('Harmonic response', 'frequencies', len(chosen)) as bar, counting_factorizations(ADVICE):
        while is_open.any():
            start, stop = np.flatnonzero(np.diff(np.r_[0, is_open[order], 0]))[:2]
            centre, run = tones.w[order[(start + stop) // 2]], order[is_open[order]]
            # Where the frequencies lie so far apart that a basis serves no other, it is tried ever more seldom.
            is_tried = misses & (misses - 1) == 0
            misses += 1
            for group in _around(check, tones, run if is_tried else run[tones.w[run] == centre], centre):
                is_open[group.tones], misses = False, misses * bool((tones.w[group.tones] == centre).all())
                bar.update(len(group.tones))
                yield group


def _around(check: Tolerances, tones: HarmonicInputs, wanted: np.ndarray, centre: float) -> Iterator[Group]:
    """Yield the responses to the wanted tones at the `centre`, and to those that its factorization serves too."""
    equations, elimination = check.equations, None
    with suppress(InversionError):
        elimination = check.eliminated(1j * centre)
    for case in np.unique(tones.cases[wanted]):
        own = wanted[tones.cases[wanted] == case]
        here, is_regular = own[tones.w[own] == centre], True
        for same in [here][:len(here)] if tones.mixing is None else here[:, None]:
            u = tones.where(same[:1]).inputs[:, 0]
            solution = _solution(elimination, u)
            exact = (limit_at_pole(equations, check.eliminated, centre, u) if not elimination or not solution
                     else evaluated(elimination, solution, u))
            repeated = DirectResponse(*(np.repeat(X, len(same), axis=2) for X in exact))
            yield Group(same, repeated, solution and solution.state, np.ones((1, len(same))))
            is_regular &= solution is not None
        if elimination and is_regular and len(others := own[tones.w[own] != centre]):
            columns = tones.where(others).used_columns
            is_known = len(here) and tones.mixing is None
            starts = [solution] if is_known else [_solution(elimination, tones.amplitudes[:, k]) for k in columns]
            if all(starts):
                bases = [_Arnoldi(elimination, start.state) for start in starts if start]
                yield from _nearby(dict(zip(columns, bases, strict=True)), tones, others, check)


def _solution(elimination: Elimination | None, u: np.ndarray) -> Solution | None:
    """Return `None` at a pole."""
    with suppress(InversionError):
        if elimination and state_uncertainty(elimination, solution := elimination.solution(u)) <= NO_DIGIT:
            return solution
    return None


class _Arnoldi:
    """T V[:, :k] = V[:, :k + 1] H. pyMOR's `arnoldi` cannot be continued, and orthogonalizes one pair at a time."""

    def __init__(self, elimination: Elimination, z: np.ndarray) -> None:
        self.elimination, self._length = elimination, float(np.linalg.norm(z))
        self.V, self._H = z.T / (self._length or 1.0), np.zeros((1, 0), complex)  # V has the vectors as its rows.
        self.is_invariant = False

    def step(self) -> None:
        z = self.elimination.solve(self.elimination.equations.apply_E(self.V[-1:].T))[:, 0]
        self._H, length = np.pad(self._H, ((0, 1), (0, 1))), np.linalg.norm(z)
        for _ in range(2):
            overlap = (self.V @ z.conj()).conj()
            z, self._H[:-1, -1] = z - overlap @ self.V, self._H[:-1, -1] + overlap
        self._H[-1, -1] = rest = np.linalg.norm(z)
        self.is_invariant = bool(rest <= RANK_TOL * length)
        self.V = np.vstack([self.V, z / (rest or 1.0)])

    def coefficients(self, s: np.ndarray, left_out: int = 0) -> np.ndarray:
        """Solve the projected equations at each s by Hyman's recurrence, which keeps the digits of small entries."""
        H, gaps, k = self._H, s - self.elimination.s, max(self._H.shape[1] - left_out, 1)
        Y = np.zeros((len(self.V), len(s)), complex)
        Y[k - 1] = 1
        for i in range(k - 1, 0, -1):
            Y[i - 1] = -(Y[i] / gaps + H[i, i:k] @ Y[i:k]) / H[i, i - 1]
            Y[i - 1:k] /= np.maximum(np.abs(Y[i - 1]), 1)
        return Y * (self._length / (Y[0] + gaps * (H[0, :k] @ Y[:k])))


def _nearby(bases: dict[int, _Arnoldi], tones: HarmonicInputs, wanted: np.ndarray,
            check: Tolerances) -> Iterator[Group]:
    """Grow a basis for each column of the amplitudes, as long as each round serves more of the wanted tones."""
    for rounds in range(_MOST_ROUNDS):
        for basis in [*bases.values()] * _STEPS_PER_ROUND:
            if not basis.is_invariant:
                basis.step()
        group = _accurate(bases, tones, wanted, check)
        if group:
            yield group
            wanted = np.setdiff1d(wanted, group.tones)
        if all(basis.is_invariant for basis in bases.values()) or not len(wanted) or rounds and not group:
            return


def _accurate(bases: dict[int, _Arnoldi], tones: HarmonicInputs, wanted: np.ndarray, check: Tolerances) -> Group | None:
    equations, s = check.equations, 1j * tones.w[wanted]
    shares = tones.where(wanted).combined(np.eye(tones.amplitudes.shape[1]))
    Y, coarse = (np.vstack([basis.coefficients(s, 0 if basis.is_invariant else left_out) * shares[k]
                            for k, basis in bases.items()]) for left_out in (0, _STEPS_LEFT_OUT))
    has_state = np.linalg.norm(Y - coarse, axis=0) <= _GOAL * np.linalg.norm(Y, axis=0)
    if not has_state.any():
        return None
    wanted, Y, coarse = wanted[has_state], Y[:, has_state], coarse[:, has_state]
    V = np.vstack([basis.V for basis in bases.values()])
    of_basis, near = equations.harmonics_on(np.vstack([V.real, V.imag]).T), tones.where(wanted)
    harmonics, *others = (of_basis(np.vstack([X, 1j * X]), near.inputs, 1j * near.w)
                          for X in (Y, coarse, nudged(Y, RANK_TOL)))
    errors = np.sum([parts(other - harmonics) for other in others], axis=0)
    shares = errors / (np.array([equations.outputs.field_maxima(part) for part in parts(harmonics)]) + 1e-300)
    tolerances = np.ones(1) if (shares <= _GOAL).all() else check.tolerances(near).min(axis=2, keepdims=True)
    is_accurate = (shares <= _GOAL * tolerances).all(axis=(0, 1))
    # A wider tolerance allows for what the last digits of the matrices do, which is no reason to warn.
    exact = DirectResponse(*(X[..., is_accurate] for X in (harmonics, errors * (tolerances == 1), errors)))
    return Group(wanted[is_accurate], exact, V.T, Y[:, is_accurate]) if is_accurate.any() else None
