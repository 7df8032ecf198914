"""The outputs of a full-order system on a basis that grows."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sps
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.linalg.full._projected import Form, Images, ProportionalForm, StiffForm, form_of, images_of
from pymor_lqo.linalg.full._scaling import scaled
from pymor_lqo.linalg.full._second_order_pencil import SecondOrder
from pymor_lqo.systems.outputs._full_outputs import Outputs
from pymor_lqo.systems.outputs._small_outputs import SmallOutputs

_POSITIONS, _VELOCITIES = 0, 1  # These are the halves of the first-order state of a structure.


class OutputProjection:
    """The projection of the outputs on a basis of first-order states."""

    def __init__(self, outputs: Outputs) -> None:
        self._outputs, self._functionals = outputs, Images(outputs.functionals)
        self._forms = {i: Form(op.apply, i in outputs.symmetric) for i, op in outputs.operators.items()}

    def on(self, U: VectorArray) -> SmallOutputs:
        return self._outputs.assembled(self._functionals.on(U), {i: form.on(U) for i, form in self._forms.items()})


class _Blocks(NamedTuple):
    """The parts of a quadratic output with q and q, with q and v, and with v and v."""

    potential: Form
    mixed: Form
    kinetic: Form


def _first_order(structure: SecondOrder, half: int, U: VectorArray) -> VectorArray:
    zeros = U.zeros(len(U))
    return structure.joined(zeros, U) if half == _VELOCITIES else structure.joined(U, zeros)


def _scales(structure: SecondOrder, half: int) -> np.ndarray:
    """The factors that take q or v to their half of the state."""
    return np.split(_first_order(structure, half, structure.mass.source.ones()).to_numpy()[:, 0], 2)[half]


def _of_half(outputs: Outputs, structure: SecondOrder, half: int) -> Images:
    if (rows := outputs.functional_rows) is None:
        return Images(lambda U: outputs.functionals(_first_order(structure, half, U)))
    n = structure.mass.source.dim
    return images_of(rows[:, half * n:(half + 1) * n] @ sps.diags(_scales(structure, half)))


class ModalOutputProjection:
    """The same for a structure, whose q and v share one basis."""

    def __init__(self, outputs: Outputs, structure: SecondOrder, K: Form) -> None:
        self._outputs, self._structure, self._K = outputs, structure, K
        self._functionals = [_of_half(outputs, structure, half) for half in (_POSITIONS, _VELOCITIES)]
        self._forms = {i: self._blocks(i) for i in outputs.operators}

    def _blocks(self, i: int) -> _Blocks:
        outputs, structure = self._outputs, self._structure
        if structure.is_energy(self._outputs.operators[i]):
            return _Blocks(ProportionalForm(self._K, 0.0, 0.5), Form(None), ProportionalForm(self._K, 0.5, 0.0))
        if i in self._outputs.symmetric:
            M, n = sps.csc_array(self._outputs.operators[i].matrix), structure.mass.source.dim
            speeds = _scales(structure, _POSITIONS)
            mixed = scaled(M[:n, n:], speeds, np.ones(n))
            return _Blocks(StiffForm(scaled(M[:n, :n], speeds, speeds)), form_of(mixed, False), form_of(M[n:, n:]))

        def block(rows: int, columns: int) -> Form:
            def apply(U: VectorArray) -> VectorArray:
                return structure.halves(outputs.apply_form(i, _first_order(structure, columns, U)), 1)[rows]

            return Form(apply, rows == columns)

        return _Blocks(block(_POSITIONS, _POSITIONS), block(_POSITIONS, _VELOCITIES), block(_VELOCITIES, _VELOCITIES))

    def on_modes(self, U: VectorArray, X: np.ndarray, omega: np.ndarray) -> tuple[SmallOutputs, list[np.ndarray]]:
        """Return the outputs on the modes U X, in the state (ω q, v), and the sizes of the errors in their `arrays`.

        Those errors come from the last digits of a form such as the potential energy, whose terms cancel.
        """
        k, forms, errors = len(X), {}, {}
        for i, blocks in self._forms.items():
            potential, noise = blocks.potential.on_modes(U, X, np.zeros(k))
            mixed = X.T @ blocks.mixed.on(U) @ X / omega[:, None]
            kinetic = X.T @ blocks.kinetic.on(U) @ X
            forms[i] = np.block([[potential / omega / omega[:, None], mixed], [mixed.T, kinetic]])
            errors[i] = noise / omega**2 * (1 if self._outputs.factors is None else abs(self._outputs.factors[i]))
        of_positions, of_velocities = (images.on(U) for images in self._functionals)
        functionals = np.empty((len(of_positions), 2 * k))  # Those of a field are too large to be copied.
        np.matmul(of_positions, X / omega, out=functionals[:, :k])
        np.matmul(of_velocities, X, out=functionals[:, k:])
        outputs = self._outputs.assembled(functionals, forms)
        diagonals = [np.pad(errors.get(i, np.zeros(k)), (0, k + outputs.inputs)) for i in outputs.matrices]
        return outputs, [np.zeros(()), np.zeros(()), *map(np.diag, diagonals)]
