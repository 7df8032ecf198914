"""Galerkin projections of E x' = A x on bases that grow by shifted solves."""

import numpy as np
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.core._arithmetic import HALF_DIGITS, ROUNDOFF
from pymor_lqo.linalg.full._geometry import Geometry
from pymor_lqo.linalg.full._projected import Form


class Galerkin:
    """The projection of x' = E⁻¹A x, x(0) = `start` on a basis that holds `start`."""

    def __init__(self, geometry: Geometry, start: VectorArray) -> None:
        self.geometry, self.pencil = geometry, geometry.pencil
        self.basis = geometry.empty_basis()
        self._last_block = self.basis.extend(start)
        self._start = self.basis.coordinates(start)
        self._form = Form(lambda X: geometry.test(geometry.pencil.A.apply(X)), geometry.symmetric)
        self.stride = max(len(self.basis), 1)  # Fewer vectors than this may leave some part of the response untouched.
        self.invariant = not len(self.basis)

    def __len__(self) -> int:
        return len(self.basis)

    def projected_matrix(self) -> np.ndarray:
        """Return the projection of E⁻¹A. Its leading blocks are the projections on the leading vectors."""
        return self._form.on(self.basis.U)

    def cancellation(self) -> np.ndarray | float:
        """Return the errors that rounding at full order leaves in that matrix. Those of a symmetric one are known."""
        return 0.0 if self.geometry.symmetric else self._form.rounding_errors(self.basis.U)

    def projected_start(self) -> np.ndarray:
        return np.pad(self._start, ((0, len(self) - len(self._start)), (0, 0)))

    def step(self, shift: complex) -> bool:
        """Add (sE − A)⁻¹ E times the newest vectors. Those that bring nothing new are not continued."""
        added = self.basis.extend(self._solve(shift, self.pencil.E.apply(self._last_block)))
        if len(added):
            self._last_block = added[max(len(added) - len(self._last_block), 0):].copy()
        return bool(len(added))

    def _solve(self, shift: complex, V: VectorArray) -> VectorArray:
        return self.pencil.solve(shift, V)

    def is_pole(self, value: complex, vector: np.ndarray) -> bool:
        """Whether an eigenpair of the projected matrix is one of the model, rather than an artefact."""
        y = self.basis.U[:len(vector)].lincomb(np.column_stack([vector.real, vector.imag]))
        Ey = self.pencil.E.apply(y)
        residual = self.pencil.A.apply(y) - Ey.lincomb(np.array([[value.real, value.imag], [-value.imag, value.real]]))
        allowed = HALF_DIGITS * abs(value) + ROUNDOFF * np.linalg.norm(self.projected_matrix(), 1)
        return bool(np.linalg.norm(residual.norm()) <= allowed * np.linalg.norm(Ey.norm()))
