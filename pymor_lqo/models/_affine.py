"""Projecting each term of a model that depends affinely on its parameters."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import ZeroOperator
from pymor.operators.interface import Operator
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.core._checks import dense, symmetric_part
from pymor_lqo.core._operators import columns_of, matrix_of, values_of
from pymor_lqo.core._parameters import Term, affine_terms, coefficients
from pymor_lqo.models._input_states import affine_operator, with_input_states
from pymor_lqo.models._model import LQOModel
from pymor_lqo.models._reduction import time_grid
from pymor_lqo.systems._given import initial_state
from pymor_lqo.systems._small_system import DirectTerms, SmallSystem

Terms = list[tuple[Any, np.ndarray]]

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

        forces = [op.apply(algebraic) for _, op in self.terms['A']]
        outputs = [op for terms in (self.terms['C'], *self.M.values()) for _, op in terms]
        return (any(np.abs(W.inner(F)).max(initial=0) > _ROUNDING * length(W) * length(F) for F in forces)
                or any(length(op.apply(algebraic)) * length(V) > _ROUNDING * length(op.apply(V)) * length(algebraic)
                       for op in outputs))

    def projected(self, W: VectorArray, V: VectorArray, algebraic: int, following: VectorArray | None,
                  mu: Mu) -> 'ProjectedModel':
        """For the state V x + `following` u. The last vectors are `algebraic`; the others have Wᵀ E V = I at `mu`."""
        terms, r, both = self.terms, len(V), V.copy()
        if following is not None:
            both.append(following)
        A, C = [(f, op.apply2(W, both)) for f, op in terms['A']], [(f, values_of(op, both)) for f, op in terms['C']]
        B = [(f, W.inner(columns_of(op))) for f, op in terms['B']]
        D = [(f, dense(matrix_of(op, 'D'))) for f, op in terms['D'] if not isinstance(op, ZeroOperator)]
        if following is not None:
            B, D = ([*known, *((f, X[:, r:]) for f, X in more if X[:, r:].any())] for known, more in ((B, A), (D, C)))
        mass, has_rate = self.fom.E.assemble(mu), np.arange(r) < r - algebraic
        E = [(f, op.apply2(W, V) * np.outer(has_rate, has_rate)) for f, op in terms['E']]
        x0 = [(f, mass.apply2(W, columns_of(op)) * has_rate[:, None]) for f, op in terms['x0']]
        M = {i: [(f, symmetric_part(op.apply2(both, both))) for f, op in forms] for i, forms in self.M.items()}
        used = [j for j in range(len(both) - r) if any(X[r + j].any() for forms in M.values() for _, X in forms)]
        kept = np.r_[np.arange(r), r + np.array(used, int)]
        M = {i: [(f, X[np.ix_(kept, kept)]) for f, X in forms] for i, forms in M.items()}
        return ProjectedModel(self.fom, [(f, X[:, :r]) for f, X in A], B, [(f, X[:, :r]) for f, X in C], D, E, x0, M,
                              used, algebraic)


def _terms(op: Operator, name: str) -> list[Term]:
    if (terms := affine_terms(op)) is None:
        raise ValueError(f'{name} does not depend affinely on the parameters {op.parameters}: it is no sum of fixed '
                         "operators times parameter functionals. Write it as pyMOR's LincombOperator, or approximate "
                         'it so with pymor.algorithms.ei.')
    return terms


def _value(terms: Terms, mu: Mu) -> np.ndarray:
    return np.tensordot(coefficients([factor for factor, _ in terms], mu), [X for _, X in terms], 1)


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

    def on(self, dynamic: np.ndarray) -> 'ProjectedModel':
        """The projection on some of the dynamic vectors."""
        order = len(self.A[0][1])
        states = np.r_[dynamic, np.arange(order - self.algebraic, order)]
        both = np.r_[states, order + np.arange(len(self.used))]

        def cut(terms: Terms, rows: Any, columns: Any) -> Terms:
            return [(factor, X[rows][:, columns]) for factor, X in terms]

        every = slice(None)
        return replace(self, A=cut(self.A, states, states), B=cut(self.B, states, every), C=cut(self.C, every, states),
                       E=cut(self.E, states, states), x0=cut(self.x0, states, every),
                       M={i: cut(terms, both, both) for i, terms in self.M.items()})

    def at(self, mu: Mu) -> SmallSystem:
        """Without algebraic states, with the initial state as a column of B, and with products with u as outputs."""
        A, B, C, E = (_value(terms, mu) for terms in (self.A, self.B, self.C, self.E))
        p, m, r = len(C), self.fom.dim_input, len(A) - self.algebraic
        x, u, AB = np.eye(r, r + m), np.eye(m, r + m, r), np.hstack([A[:, :r], B])
        states = np.vstack([x, -np.linalg.solve(A[r:, r:], AB[r:])])  # from (x, u)
        A, B = np.hsplit(np.linalg.solve(E[:r, :r], A[:r] @ states + B[:r] @ u), [r])
        C, whole = C @ states + (_value(self.D, mu) @ u if self.D else 0), np.vstack([states, u[self.used]])
        M = {i: whole.T @ _value(terms, mu) @ whole for i, terms in self.M.items()}
        products = np.zeros((p if self.used or self.algebraic else 0, m, r))
        for i, X in M.items() if len(products) else ():
            products[i] = 2 * X[r:, :r]
        return SmallSystem(A, np.hstack([B, _value(self.x0, mu)[:r]]) if self.x0 else B,
                           np.vstack([C[:, :r], products.reshape(-1, r)]), {i: X[:r, :r] for i, X in M.items()},
                           direct=DirectTerms(C[:, r:], {i: X[r:, r:] for i, X in M.items()}))

    def model(self) -> LQOModel:
        fom = self.fom
        A, B, C, D, E, x0 = map(affine_operator, (self.A, self.B, self.C, self.D, self.E, self.x0))
        has_mass = fom.E.parametric or self.algebraic
        lti = LTIModel(A, B, C, D, E if has_mass else None, initial_data=x0, **time_grid(fom))
        M = [affine_operator(self.M.get(i, [])) for i in range(fom.dim_output)]
        return LQOModel(with_input_states(lti, self.used, is_small=True), M, f'{fom.name}_reduced')
