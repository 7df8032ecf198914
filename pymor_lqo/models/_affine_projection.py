"""Projecting each term of a model that depends affinely on its parameters."""

from dataclasses import dataclass, replace

import numpy as np
from pymor.models.iosys import LTIModel
from pymor.operators.interface import Operator
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.core._arithmetic import EPS, LEFT_OVER
from pymor_lqo.core._checks import symmetric_part
from pymor_lqo.core._operators import columns_of
from pymor_lqo.core._parameters import Coefficient, affine_operator, affine_terms, coefficients
from pymor_lqo.models._input_states import with_input_states
from pymor_lqo.models._model import LQOModel
from pymor_lqo.models._reduction import time_grid
from pymor_lqo.systems._given import initial_state
from pymor_lqo.systems._small_system import SmallSystem
from pymor_lqo.systems.outputs._affine_outputs import AffineOutputs, output_terms
from pymor_lqo.systems.outputs._full_outputs import Outputs
from pymor_lqo.systems.outputs._quadratic_forms import Forms

Terms = list[tuple[Coefficient, np.ndarray]]
_ALL = slice(None)



class AffineModel:
    """The terms of A, B, C, D, E, the initial state and each Mᵢ."""

    def __init__(self, fom: LQOModel) -> None:
        self.fom, x0 = fom, fom.initial_data
        self.has_initial_state = x0 is not None and (x0.parametric or initial_state(fom.lti, None) is not None)
        self.terms = {name: affine_terms(getattr(fom, name), name) for name in 'ABCDE'}
        self.terms['x0'] = affine_terms(x0, 'The initial state') if self.has_initial_state else []
        self._outputs = output_terms(fom.C, fom.D, fom._forms)

    def is_generic(self, mu: Mu) -> bool:
        """Whether no term vanishes there, so that the model has all its couplings."""
        return all(coefficients([factor for factor, _ in terms], mu).all() for terms in self.terms.values())

    def needs(self, algebraic: VectorArray, W: VectorArray, V: VectorArray) -> bool:
        """Whether these algebraic states act on an output, or on the equations that W tests."""
        def length(X: VectorArray) -> float:
            return float(X.norm().max(initial=0))

        def acts(A: Operator) -> bool:
            forces = A.apply(algebraic)
            return bool(np.abs(W.inner(forces)).max(initial=0) > LEFT_OVER * length(W) * length(forces))

        def sees(outputs: Outputs) -> bool:
            on_algebraic, on_others = (outputs.strength(X) for X in (algebraic, V))
            return on_algebraic * length(V) > LEFT_OVER * on_others * length(algebraic)

        return any(acts(op) for _, op in self.terms['A']) or any(sees(outputs) for _, outputs in self._outputs)

    def projected(self, W: VectorArray, V: VectorArray, algebraic: int, following: VectorArray | None,
                  mu: Mu) -> 'ProjectedModel':
        """Project for the state V x + `following` u. The last vectors are `algebraic`; the others have Wᵀ E V = I."""
        terms, r, both = self.terms, len(V), V.copy()
        if following is not None:
            both.append(following)
        of_x, of_u = slice(r), slice(r, None)
        A = [(f, op.apply2(W, both)) for f, op in terms['A']]
        B = [(f, W.inner(columns_of(op))) for f, op in terms['B']]
        B += [(f, X) for f, X in _cut(A, _ALL, of_u) if X.any()]

        mass, has_rate = self.fom.E.assemble(mu), np.arange(r) < r - algebraic
        E = [(f, op.apply2(W, V) * np.outer(has_rate, has_rate)) for f, op in terms['E']]
        if np.abs(missing := np.diag(has_rate * 1.0) - _value(E, mu)).max() > LEFT_OVER:
            E.append((1.0, missing))  # This is the mass that has made a singular E regular.
        x0 = [(f, mass.apply2(W, columns_of(op)) * has_rate[:, None]) for f, op in terms['x0']]

        outputs = AffineOutputs.on(self._outputs, V, following)
        return ProjectedModel(self.fom, _without_skew(_cut(A, _ALL, of_x)), B, _without_skew(E), x0, outputs, algebraic)


def _without_skew(terms: Terms) -> Terms:
    """The projection of a symmetric matrix, made symmetric again, so that it runs in its modes."""
    return [(f, symmetric_part(X) if np.abs(X - X.T).max() <= 100 * EPS * np.abs(X).max() else X) for f, X in terms]


def _value(terms: Terms, mu: Mu) -> np.ndarray:
    return np.tensordot(coefficients([factor for factor, _ in terms], mu), [X for _, X in terms], 1)


def _cut(terms: Terms, rows: slice | np.ndarray, columns: slice | np.ndarray) -> Terms:
    return [(factor, X[rows][:, columns]) for factor, X in terms]


@dataclass(frozen=True, eq=False)
class ProjectedModel:
    """Small terms, whose last states are `algebraic`."""

    fom: LQOModel
    A: Terms
    B: Terms
    E: Terms
    x0: Terms
    outputs: AffineOutputs
    algebraic: int

    @property
    def order(self) -> int:
        (_, first), *_ = self.A
        return len(first)

    def on(self, dynamic: np.ndarray) -> 'ProjectedModel':
        """The projection on some of the dynamic vectors."""
        states = np.r_[dynamic, np.arange(self.order - self.algebraic, self.order)]
        V = np.eye(self.order)[:, states]
        return replace(self, A=_cut(self.A, states, states), B=_cut(self.B, states, _ALL),
                       E=_cut(self.E, states, states), x0=_cut(self.x0, states, _ALL),
                       outputs=self.outputs.changed(lambda outputs: outputs.projected(V)))

    def at(self, mu: Mu) -> SmallSystem:
        """Return the system at `mu`, without its algebraic states, and with the initial state as a column of B."""
        A, B, E = (_value(terms, mu) for terms in (self.A, self.B, self.E))
        m, r, outputs = self.fom.dim_input, self.order - self.algebraic, self.outputs.at(mu)
        # These matrices act on the dynamic states x and the inputs u, stacked.
        x, u = np.eye(r, r + m), np.eye(m, r + m, r)
        states = np.vstack([x, -np.linalg.solve(A[r:, r:], np.hstack([A[r:, :r], B[r:]]))])
        A, B = np.hsplit(np.linalg.solve(E[:r, :r], A[:r] @ states + B[:r] @ u), [r])
        if self.x0:
            B = np.hstack([B, _value(self.x0, mu)[:r]])
        return SmallSystem(A, B, outputs.substituted(np.vstack([states, u]), m) if self.algebraic else outputs)

    def model(self) -> LQOModel:
        fom, terms = self.fom, self.outputs.terms()
        A, B, E, x0 = map(affine_operator, (self.A, self.B, self.E, self.x0))
        C = affine_operator([(f, outputs.C) for k, (f, outputs) in enumerate(terms) if not k or outputs.C.any()])
        D = affine_operator([(f, outputs.D) for f, outputs in terms if outputs.D.any()])
        has_mass = fom.E.parametric or self.algebraic
        used = np.unique(np.concatenate([outputs.inputs_seen(by_forms_only=True) for _, outputs in terms]))
        lti = LTIModel(A, B, C, D, E if has_mass else None, initial_data=x0, **time_grid(fom))
        lti = with_input_states(lti, used, is_small=True)
        (_, fixed), *varying = [(f, Forms.of_small(outputs, used, lti.solution_space)) for f, outputs in terms]
        return LQOModel(lti, fixed.plus_terms(varying), f'{fom.name}_reduced')
