"""From mass and stiffness matrices to natural frequencies, and to models with the inputs and outputs of engineers."""

import math
from collections.abc import Callable, Sequence
from numbers import Real
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sps
from numpy.typing import ArrayLike
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.vectorarrays.interface import VectorArray
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_lqo.core._arithmetic import CANCELLED
from pymor_lqo.core._checks import (
    Matrix,
    MatrixLike,
    as_array,
    as_count,
    as_matrix,
    as_positive,
    as_states,
    check_shape,
    dense,
    is_standard,
    is_symmetric,
    symmetric_part,
)
from pymor_lqo.core._latest import Latest
from pymor_lqo.core._operators import LowRankOperator
from pymor_lqo.core._threads import one_blas_thread
from pymor_lqo.files._decks import dof_file_beside, read_dofs
from pymor_lqo.files._guards import FileError
from pymor_lqo.files._matrices import read_numbered, with_numbering
from pymor_lqo.files._saving import FilePath
from pymor_lqo.linalg.full._exact_products import ExactProduct
from pymor_lqo.linalg.full._stiffness import Stiffness
from pymor_lqo.linalg.full._transformations import from_blocks, symmetrized
from pymor_lqo.models._model import LQOModel
from pymor_lqo.structures._accelerations import InverseMass
from pymor_lqo.structures._calculix import CalculixExport, checked_mesh, strained_rows
from pymor_lqo.structures._first_order import energy_form, model_of
from pymor_lqo.structures._natural_modes import Modes, lowest_modes
from pymor_lqo.structures._numbering import Direction, Numbering, warn_unless_held, warn_unless_rigid
from pymor_lqo.structures._ports import Input, LinearOutput, Output, QuadraticOutput, damping_terms
from pymor_lqo.systems.outputs._quadratic_forms import Forms

_DEFAULT_MODES = 20
# The squared von Mises stress is the sum of the squares of these rows times (xx, yy, zz, xy, yz, zx).
_DEVIATOR = np.vstack([[1, -0.5, -0.5, 0, 0, 0], np.array([0, 1, -1, 0, 0, 0]) * 3**0.5 / 2, np.eye(3, 6, 3) * 3**0.5])

Node: TypeAlias = object  # It is the number of a node, or a vector over the rows for a node and a direction.


class NaturalModes(NamedTuple):
    frequencies: np.ndarray
    shapes: np.ndarray
    effective_masses: np.ndarray | None


class Structure:
    """A linear structure, M q'' + D q' + K q = f, which makes an ordinary :class:`LQOModel`. Its frequencies are in Hz.

    Parameters
    ----------
    M, K
        The mass and the stiffness matrix, without the fixed rows or with a penalty on them. M may be singular.
    dofs
        The node and the direction of each row. A direction is 1 to 6, or `'x'`, `'y'` or `'z'`.

    Attributes
    ----------
    M, K
        The two matrices, as sparse arrays.
    dofs
        An array with the node and the direction of each row, or `None`.
    """

    def __init__(self, M: MatrixLike, K: MatrixLike, dofs: object = None) -> None:
        self.K = _symmetric(K, 'K')
        self.M = _symmetric(M, 'M')
        check_shape('M', self.M.shape, self.K.shape, f'K has shape {self.K.shape}')
        if not self.M.diagonal().any():
            raise ValueError('M is zero, so the structure has no dynamics. Check that its materials have a density.')
        self._size = n = self.K.shape[0]
        self._space, self._stiffness = NumpyVectorSpace(2 * n), Stiffness(self.M, self.K)
        self._inverse_mass = InverseMass(self._stiffness)
        self._numbering = dofs if dofs is None or isinstance(dofs, Numbering) else Numbering.parse(dofs, n)
        self._modes: Latest[int, Modes] = Latest()

    @classmethod
    def from_files(cls, stiffness_file: FilePath, mass_file: FilePath, *,
                   mesh_file: FilePath | None = None) -> 'Structure':
        """Read the matrices that CalculiX or Abaqus has exported.

        Parameters
        ----------
        stiffness_file, mass_file
            CalculiX's `.sti` and `.mas`, with the `.dof` file beside them; or Abaqus's `.mtx` files.
        mesh_file
            The input deck. It tells the nodes of the mesh from those that the program adds, and what holds them.
            Without it, `base` and `force` look for CalculiX's `.inp` beside its matrices.
        """
        path = Path(stiffness_file)
        if path.suffix.lower() == '.mas' or Path(mass_file).suffix.lower() == '.sti':
            raise ValueError(f'{stiffness_file} and {mass_file} are swapped. Give the stiffness file first.')
        K, rows = with_numbering(path)
        M, labels = read_numbered(mass_file, rows), rows.nodes_and_dofs()
        listing, is_calculix = dof_file_beside(path), labels is None
        if is_calculix and listing.exists():
            labels = read_dofs(listing)
            if len(labels[0]) != rows.size:
                raise FileError(f'{listing} lists {len(labels[0]):,} rows, and {path} has {rows.size:,}. One is cut '
                                'short, or they are of different runs. Run the job again.')
        if labels is None:
            if mesh_file is not None:
                raise FileNotFoundError(f'{listing} is missing, so the rows of {path} have no nodes. Copy it there.')
            return cls(M, K)
        nodes, directions = labels
        mesh = None if mesh_file is None else checked_mesh(Path(mesh_file), path, nodes, is_calculix)
        if not is_calculix:
            return cls(M, K, Numbering(nodes, directions, mesh))
        export = CalculixExport(path, nodes, directions, mesh)
        M, K = (X if export.wedges == 1 else export.wedges * X for X in (M, K))
        return cls(M, K, Numbering(nodes, directions, mesh, export))

    @property
    def dofs(self) -> np.ndarray | None:
        return None if self._numbering is None else np.column_stack([self._numbering.nodes, self._numbering.directions])

    def __repr__(self) -> str:
        nodes = '' if self._numbering is None else f', nodes={len(np.unique(self._numbering.nodes))}'
        return f'Structure(dofs={self._size}{nodes})'

    # Modes and damping

    def _lowest(self, count: int) -> Modes:
        """Return up to `count` modes. The usual number is found at once, so frequencies and damping share the work."""
        frequencies, shapes = self._modes.get(max(count, _DEFAULT_MODES), self._solved)
        return Modes(frequencies[:count], shapes[:, :count])

    @one_blas_thread()
    def _solved(self, count: int) -> Modes:
        return lowest_modes(self._stiffness, count)

    def frequencies(self, count: int) -> np.ndarray:
        """Return the lowest natural frequencies in Hz. Those of the rigid-body modes of a free structure are 0."""
        frequencies, _ = self._lowest(count := as_count(count, 'count'))
        if len(frequencies) < count:
            raise ValueError(f'The structure has only {len(frequencies)} modes with a mass. Ask for no more.')
        return frequencies / (2 * math.pi)

    def modes(self, count: int) -> NaturalModes:
        """Return the lowest modes as the named tuple `(frequencies, shapes, effective_masses)`.

        The frequencies are in Hz, and the shapes are the columns of Φ, with Φᵀ M Φ = I. The effective masses (φᵀ M r)²
        have a row for each mode, and a column for the translations r along x, y and z. They need `dofs`, and are
        `None` without them.
        """
        frequencies, shapes = self.frequencies(count), self._lowest(count).shapes.copy()
        if self._numbering is None:
            return NaturalModes(frequencies, shapes, None)
        momenta = self.M @ self._numbering.translations(self.M, self.K)
        return NaturalModes(frequencies, shapes, (shapes.T @ momenta) ** 2)

    def modal_damping(self, ratio: ArrayLike | Callable[[float], float], count: int = _DEFAULT_MODES) -> Operator:
        """Return the damping that gives the lowest modes these ratios, and higher ones more in step with the frequency.

        With their shapes Φ, frequencies w and ratios ζ, and β = 2ζ/w of the last one,

            D = βK + MΦ diag(2ζw − βw²) ΦᵀM.

        Rigid-body modes get none. A loss factor η is the ratio η/2.

        Parameters
        ----------
        ratio
            A number such as 0.02, one for each mode from the lowest up, or a function of the frequency in Hz.
        count
            The number of modes. A list of ratios sets it too.
        """
        count, listed = as_count(count, 'count'), None if callable(ratio) else _ratios(ratio)
        if listed is not None and listed.ndim:
            if count not in (len(listed), _DEFAULT_MODES):
                raise ValueError(f'ratio has {len(listed)} entries, but count is {count}. Give one for each mode.')
            count = len(self.frequencies(len(listed)))
        w, shapes = self._lowest(count)
        given = [ratio(x / (2 * math.pi)) if x else 0 for x in w] if callable(ratio) else ratio
        ratios = _ratios(given) * np.ones_like(w)
        beta = 2 * ratios[-1] / w[-1] if w[-1] else 0.0
        changes = 2 * ratios * w - beta * w**2
        kept = np.flatnonzero(np.abs(changes) > CANCELLED * beta * w**2)
        stiff, momenta = NumpyMatrixOperator(beta * self.K), NumpyVectorSpace.from_numpy(self.M @ shapes[:, kept])
        return stiff + LowRankOperator(momenta, np.diag(changes[kept]), momenta) if len(kept) else stiff

    def loss_damping(self, K_loss: MatrixLike, count: int = _DEFAULT_MODES) -> Operator:
        """Return the modal damping for materials with the loss factors ηₖ, by the method of modal strain energy.

        It stands for the complex stiffness K + i `K_loss`, and gives the lowest modes the ratios φᵀ K_loss φ / 2w².
        That is an approximation, which fails where the losses change the shapes of the modes.

        Parameters
        ----------
        K_loss
            Σ ηₖ Kₖ, where Kₖ is the stiffness of the elements of one material, over all rows.
        count
            The number of modes, as for :meth:`modal_damping`.
        """
        losses = _symmetric(K_loss, 'K_loss')
        check_shape('K_loss', losses.shape, self.K.shape, f'K has shape {self.K.shape}')
        w, shapes = self._lowest(as_count(count, 'count'))
        energies = np.sum(shapes * (ExactProduct(losses) @ shapes), axis=0)
        return self.modal_damping(np.divide(energies.clip(0), 2 * w**2, out=0 * w, where=w > 0))

    def rayleigh_damping(self, ratio: float, low: float, high: float) -> Operator:
        """Return the damping αM + βK with this ratio at two frequencies in Hz. Between them the ratio is lower."""
        zeta = as_positive(ratio, 'The damping ratio', or_zero=True)
        w1, w2 = 2 * math.pi * as_positive(low, 'low', or_zero=True), 2 * math.pi * as_positive(high, 'high')
        return NumpyMatrixOperator(sps.csc_array(2 * zeta / (w1 + w2) * (w1 * w2 * self.M + self.K)))

    # Inputs and outputs

    def _numbered(self, what: str) -> Numbering:
        if self._numbering is None:
            raise ValueError(f'{what} needs the node and the direction of each row. Give dofs to Structure, or put '
                             "CalculiX's .dof file beside its matrices. Without them, give plain vectors.")
        return self._numbering

    def _selected(self, what: str, role: str, node: Node, direction: Direction | None) -> tuple[str, np.ndarray]:
        """Return a name, and the vector over the rows that a node and a direction stand for."""
        if direction is not None:
            weights = self._numbered(what).weights(node, direction, self.K)
            return f'{what} of node {node} in the direction {direction}', weights
        if isinstance(node, Real) and self._size > 1:
            raise TypeError(f"The {what} of node {node} needs a direction, such as 'z'. Or give a vector.")
        return what, self._vector(node, role)

    def force(self, node: Node, direction: Direction | None = None) -> Input:
        """Return the input of a force on a node, of a moment for the directions 4 to 6, or of a vector of forces."""
        return Input.of(*self._selected('force', 'input', node, direction))

    def base(self, direction: Direction | Node) -> Input:
        """Return the input of an acceleration of all supports, as on a shaker. The state is then relative to them.

        In place of a direction, it takes any rigid motion as a vector over the rows, such as that of a rocking table.
        """
        if isinstance(direction, str | Real) or direction is None:
            motion = self._numbered('base').rigid_motion(direction, self.M, self.K)
            warn_unless_held(self.K, motion, direction)
            return Input.of(f'acceleration of the base in the direction {direction}', motion, 1)
        warn_unless_rigid(self.K, motion := self._vector(direction, 'input'))
        return Input.of('acceleration of the base', motion, 1)

    def displacement(self, node: Node, direction: Direction | None = None) -> LinearOutput:
        """Return the output of the displacement of a node relative to the base, or cᵀ q for a vector c."""
        return LinearOutput.of(*self._selected('displacement', 'output', node, direction))

    def velocity(self, node: Node, direction: Direction | None = None) -> LinearOutput:
        """Return the output of the velocity of a node relative to the base, or cᵀ q' for a vector c."""
        return LinearOutput.of(*self._selected('velocity', 'output', node, direction), 1)

    def acceleration(self, node: Node, direction: Direction | None = None) -> LinearOutput:
        """Return the output of the absolute acceleration of a node, as a sensor measures it, or c times all of them."""
        return LinearOutput.of(*self._selected('acceleration', 'output', node, direction), 2)

    def reaction(self, direction: Direction | Node) -> LinearOutput:
        """Return the output of the sum of the forces that all supports, springs and dampers to the ground exert.

        It is the inertia of the part less the applied forces. For a rigid rotation as a vector, it is the moment.
        """
        _, motion = self.base(direction).vectors
        name = 'reaction of the supports'
        # Away from the supports, K r is nothing but the rounding of an export.
        forces = (self._stiffness @ motion[:, None])[:, 0] * strained_rows(self.K, motion)
        return -LinearOutput(name, np.array([forces, 0 * motion, 0 * motion, motion]))

    def _form(self, name: str, of_q: Matrix, of_v: Matrix) -> QuadraticOutput:
        form = NumpyMatrixOperator(from_blocks([[of_q, None], [None, of_v]]))
        return QuadraticOutput(name, Forms.of([form], self._space))

    def energy(self) -> QuadraticOutput:
        """Return the output ½ qᵀ K q + ½ q'ᵀ M q'."""
        return QuadraticOutput('energy', Forms.of([energy_form(self._stiffness)], self._space))

    def mean_square(self, Q: MatrixLike, velocity: bool = False) -> QuadraticOutput:
        """Return the output qᵀ Q q, or with `velocity` q'ᵀ Q q'."""
        matrix = sps.csc_array(as_matrix(Q, 'Q'))
        if sorted(matrix.shape) == [1, self._size] != [1, 1]:
            raise ValueError('Q is a vector, but must be a matrix. For a weight on the square of each row, give '
                             'scipy.sparse.diags(Q).')
        check_shape('Q', matrix.shape, self.K.shape, f'K has shape {self.K.shape}')
        form = symmetric_part(matrix)
        return self._form('mean square', *((0 * form, form) if velocity else (form, 0 * form)))

    def von_mises(self, S: Matrix) -> QuadraticOutput:
        """Return a field: one output for each point, which is the square of its von Mises stress.

        S takes the displacements to the stresses xx, yy, zz, xy, yz, zx of one point after the other.
        """
        stresses = sps.csr_array(S if sps.issparse(S) and S.ndim == 2 and is_standard(S) else as_matrix(S, 'S'))
        points, rest = divmod(stresses.shape[0], 6)
        if stresses.shape[1] != self._size:
            check_shape('S', stresses.shape, (stresses.shape[stresses.shape[0] == self._size], self._size),
                        f'K has shape {self.K.shape}')
        if rest or not points:
            raise ValueError(f'S has {stresses.shape[0]} rows, which is no multiple of six. Give the stresses xx, yy, '
                             'zz, xy, yz, zx of one point after the other, with zero rows for those that are zero.')
        rows = sps.csr_array(sps.kron(sps.eye(points), sps.csr_array(_DEVIATOR), 'csr') @ stresses)
        rows.resize(rows.shape[0], self._space.dim)
        sums = sps.kron(sps.eye(points), np.ones((1, len(_DEVIATOR))), 'csr')
        return QuadraticOutput(f'von Mises stress at {points} points', Forms.of_squares(self._space, rows, sums, True))

    def _vector(self, value: object, role: str) -> np.ndarray:
        if isinstance(value, Input | LinearOutput | QuadraticOutput):
            raise TypeError(f'The {value.name} is no {role}. Give the inputs first, and then the outputs.')
        vector = dense(as_matrix(value, f'An {role}', 'column'))
        vector = vector.T if len(vector) == 1 else vector
        check_shape(f'An {role}', vector.shape, (self._size, 1), f'K has shape {self.K.shape}')
        return vector[:, 0]

    def model(self, inputs: Sequence[Input | ArrayLike], outputs: Sequence[Output | ArrayLike],
              damping: object = None) -> LQOModel:
        """Return the model with the state (q, q'): all displacements, and then all velocities.

        Parameters
        ----------
        inputs
            A list of what `force` and `base` return, or of their sums and multiples. A plain vector is a force.
        outputs
            A list of what the methods for outputs return, or of sums and multiples of linear ones. A plain vector c
            gives cᵀ q. A field takes one output of the model for each of its points, in its place in the list.
        damping
            A matrix, an `Operator`, which may have parameters, or a list of them to add.
        """
        loads = [item if isinstance(item, Input) else self.force(item) for item in _listed(inputs, 'inputs')]
        wanted = [item if isinstance(item, Output) else self.displacement(item) for item in _listed(outputs, 'outputs')]
        sizes = {item.forms.space.dim // 2 if isinstance(item, QuadraticOutput) else item.vectors.shape[1]
                 for item in (*loads, *wanted)}
        if sizes != {self._size}:
            raise ValueError('An input or an output belongs to another structure. Make them all with this one.')
        return model_of(self._stiffness, self._inverse_mass, loads, wanted, damping_terms(damping, self._size))

    def displacements(self, states: VectorArray | ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Return the node numbers, and the displacements in states of a model, indexed by node, direction and state.

        There are three directions, or six if there are rotations. With a mesh file, the fixed nodes are included.
        """
        X = as_states(states.to_numpy() if isinstance(states, VectorArray) else states, 'states')
        if len(X) not in (self._size, 2 * self._size):
            raise ValueError(f'The states have dimension {len(X)}, but those of this structure have {2 * self._size}. '
                             'For states of a reduced model, call reconstruct on its reductor first.')
        return self._numbered('displacements').by_node(X[:self._size])


def _symmetric(value: MatrixLike, name: str) -> Matrix:
    if getattr(value, 'parametric', False):
        raise TypeError(f"{name} depends on parameters, and in a Structure only the damping may. Use pyMOR's "
                        f'SecondOrderModel with energy_model or LQOModel.from_lti, or give {name}.assemble(mu).matrix.')
    value = value.matrix if isinstance(value, NumpyMatrixOperator) else value
    if name == 'K' and getattr(value, 'dtype', np.dtype(float)).kind == 'c' and abs(sps.csc_array(value).imag).max():
        raise ValueError('K is complex. For the losses in its imaginary part, give K.real here, and '
                         's.loss_damping(K.imag) as the damping of the model.')
    matrix = sps.csc_array(as_matrix(value, name))
    if matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        raise ValueError(f'{name} has shape {matrix.shape}, but must be square and not empty.')
    matrix = symmetrized(matrix)
    if not is_symmetric(matrix) or matrix.diagonal().min() < 0:
        raise ValueError(f'{name} is not symmetric, or has a negative entry on its diagonal. Give both of its '
                         "triangles. For any other matrices, use pyMOR's SecondOrderModel.")
    return matrix


def _ratios(value: object) -> np.ndarray:
    ratios = as_array(value, 'The damping ratio')
    if ratios.ndim > 1 or not ratios.size:
        raise ValueError(f'ratio has shape {ratios.shape}, but must be one number, or one for each mode.')
    if ratios.min() < 0:
        raise ValueError(f'The damping ratio {ratios.min():g} is negative, which would make a mode grow. Give 0.02 for '
                         '2% of the critical damping.')
    return ratios


def _listed(items: object, name: str) -> list[object]:
    """Return the items as a list. A single item may come without one."""
    is_list = isinstance(items, list | tuple) and not any(isinstance(item, Real) for item in items)
    listed = list(items) if isinstance(items, list | tuple) and is_list else [items]
    if not listed:
        raise ValueError(f'{name} is empty. Give at least one.')
    return listed
