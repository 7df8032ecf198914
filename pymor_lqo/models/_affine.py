"""Projecting each term of a model that depends affinely on its parameters."""

from dataclasses import dataclass, replace

import numpy as np
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import ZeroOperator
from pymor.operators.interface import Operator
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.core._checks import dense, symmetric_part
from pymor_lqo.core._operators import columns_of, matrix_of, values_of
from pymor_lqo.core._parameters import Coefficient, Term, affine_terms, coefficients
from pymor_lqo.models._input_states import affine_operator, with_input_states
from pymor_lqo.models._model import LQOModel
from pymor_lqo.models._reduction import time_grid
from pymor_lqo.systems._given import initial_state
from pymor_lqo.systems._small_system import DirectTerms, SmallSystem

Terms = list[tuple[Coefficient, np.ndarray]]
_ALL = slice(None)

_ROUNDING = 1e-10  # of a product of vectors, against their lengths


class AffineModel:
    """The terms of A, B, C, D, E, the initial state and each Mᵢ."""

    def __init__(self, fom: LQOModel) -> None:
        self.fom, x0 = fom, fom.initial_data
        self.has_initial_state = x0 is not None and (x0.parametric or initial_state(fom.lti, None) is not None)
        self.terms = {name: _terms(getattr(fom, name), name) for name in 'ABCDE'}
        self.terms['x0'] = _terms(x0, 'The initial state') if self.has_initial_state else []
        self.M = {i: _terms(op, 'M' if len(fom.M) == 1 else f'M[{i}]') for i, op in enumerate(fom.M)
                  if not isinstance(op, ZeroOperator)}

    def is_generic(self, mu: Mu) -> bool:
        """Whether no term vanishes there, so that the model has all its couplings."""
        return all(coefficients([factor for factor, _ in terms], mu).all() for terms in self.terms.values())

    def needs(self, algebraic: VectorArray, W: VectorArray, V: VectorArray) -> bool:
        """Whether these algebraic states act on an output, or on the equations that W tests."""
        def length(X: VectorArray) -> float:
            return float(X.norm().max(initial=0))

        def acts(A: Operator) -> bool:
            forces = A.apply(algebraic)
            return bool(np.abs(W.inner(forces)).max(initial=0) > _ROUNDING * length(W) * length(forces))

        def sees(output: Operator) -> bool:
            return length(output.apply(algebraic)) * length(V) > _ROUNDING * length(output.apply(V)) * length(algebraic)

        outputs = [op for terms in (self.terms['C'], *self.M.values()) for _, op in terms]
        return any(acts(op) for _, op in self.terms['A']) or any(map(sees, outputs))

    def projected(self, W: VectorArray, V: VectorArray, algebraic: int, following: VectorArray | None,
                  mu: Mu) -> 'ProjectedModel':
        """For the state V x + `following` u. The last vectors are `algebraic`; the others have Wᵀ E V = I at `mu`."""
        terms, r, both = self.terms, len(V), V.copy()
        if following is not None:
            both.append(following)
        of_x, of_u = slice(r), slice(r, None)
        A = [(f, op.apply2(W, both)) for f, op in terms['A']]
        B = [(f, W.inner(columns_of(op))) for f, op in terms['B']]
        C = [(f, values_of(op, both)) for f, op in terms['C']]
        D = [(f, dense(matrix_of(op, 'D'))) for f, op in terms['D'] if not isinstance(op, ZeroOperator)]
        B += [(f, X) for f, X in _cut(A, _ALL, of_u) if X.any()]
        D += [(f, X) for f, X in _cut(C, _ALL, of_u) if X.any()]

        mass, has_rate = self.fom.E.assemble(mu), np.arange(r) < r - algebraic
        E = [(f, op.apply2(W, V) * np.outer(has_rate, has_rate)) for f, op in terms['E']]
        x0 = [(f, mass.apply2(W, columns_of(op)) * has_rate[:, None]) for f, op in terms['x0']]

        M = {i: [(f, symmetric_part(op.apply2(both, both))) for f, op in forms] for i, forms in self.M.items()}
        used = [j for j in range(len(both) - r) if any(X[r + j].any() for forms in M.values() for _, X in forms)]
        kept = np.r_[np.arange(r), r + np.array(used, int)]
        M = {i: _cut(forms, kept, kept) for i, forms in M.items()}
        return ProjectedModel(self.fom, _cut(A, _ALL, of_x), B, _cut(C, _ALL, of_x), D, E, x0, M, used, algebraic)


def _terms(op: Operator, name: str) -> list[Term]:
    if (terms := affine_terms(op)) is None:
        raise ValueError(f'{name} does not depend affinely on the parameters {op.parameters}: it is no sum of fixed '
                         "operators times parameter functionals. Write it as pyMOR's LincombOperator, or approximate "
                         'it so with pymor.algorithms.ei.')
    return terms


def _value(terms: Terms, mu: Mu) -> np.ndarray:
    return np.tensordot(coefficients([factor for factor, _ in terms], mu), [X for _, X in terms], 1)


def _cut(terms: Terms, rows: slice | np.ndarray, columns: slice | np.ndarray) -> Terms:
    return [(factor, X[rows][:, columns]) for factor, X in terms]


@dataclass(frozen=True, eq=False)
class ProjectedModel:
    """Small terms, whose last states are `algebraic`. Each Mᵢ also acts on the states z = u of the inputs `used`."""

    fom: LQOModel
    A: Terms
    B: Terms
    C: Terms
    D: Terms
    E: Terms
    x0: Terms
    M: dict[int, Terms]
    used: list[int]
    algebraic: int

    @property
    def order(self) -> int:
        (_, first), *_ = self.A
        return len(first)

    def on(self, dynamic: np.ndarray) -> 'ProjectedModel':
        """The projection on some of the dynamic vectors."""
        states = np.r_[dynamic, np.arange(self.order - self.algebraic, self.order)]
        both = np.r_[states, self.order + np.arange(len(self.used))]
        return replace(self, A=_cut(self.A, states, states), B=_cut(self.B, states, _ALL), C=_cut(self.C, _ALL, states),
                       E=_cut(self.E, states, states), x0=_cut(self.x0, states, _ALL),
                       M={i: _cut(terms, both, both) for i, terms in self.M.items()})

    def at(self, mu: Mu) -> SmallSystem:
        """Without algebraic states, with the initial state as a column of B, and with products with u as outputs."""
        A, B, C, E = (_value(terms, mu) for terms in (self.A, self.B, self.C, self.E))
        p, m, r = len(C), self.fom.dim_input, self.order - self.algebraic
        # All of these act on the dynamic states x and the inputs u, stacked.
        x, u = np.eye(r, r + m), np.eye(m, r + m, r)
        algebraic = -np.linalg.solve(A[r:, r:], np.hstack([A[r:, :r], B[r:]]))
        states = np.vstack([x, algebraic])
        rates = np.linalg.solve(E[:r, :r], A[:r] @ states + B[:r] @ u)
        linear = C @ states + (_value(self.D, mu) @ u if self.D else 0)
        with_inputs = np.vstack([states, u[self.used]])
        forms = {i: with_inputs.T @ _value(terms, mu) @ with_inputs for i, terms in self.M.items()}

        A, B = np.hsplit(rates, [r])
        C, D = np.hsplit(linear, [r])
        if self.x0:
            B = np.hstack([B, _value(self.x0, mu)[:r]])
        if self.used or self.algebraic:
            products = [2 * forms[i][r:, :r] if i in forms else np.zeros((m, r)) for i in range(p)]
            C = np.vstack([C, *products])
        direct = DirectTerms(D, {i: X[r:, r:] for i, X in forms.items()})
        return SmallSystem(A, B, C, {i: X[:r, :r] for i, X in forms.items()}, direct=direct)

    def model(self) -> LQOModel:
        fom = self.fom
        A, B, C, D, E, x0 = map(affine_operator, (self.A, self.B, self.C, self.D, self.E, self.x0))
        has_mass = fom.E.parametric or self.algebraic
        lti = LTIModel(A, B, C, D, E if has_mass else None, initial_data=x0, **time_grid(fom))
        M = [affine_operator(self.M.get(i, [])) for i in range(fom.dim_output)]
        return LQOModel(with_input_states(lti, self.used, is_small=True), M, f'{fom.name}_reduced')
