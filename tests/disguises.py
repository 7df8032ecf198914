"""Small plain models, and the ways in which codes export the same physics. `questions.py` asks about them."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sps
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import LowRankOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_lqo import LQOModel

PENALTY = 1e30


@dataclass
class Export:
    """E x' = (A + left rightᵀ) x + B u. The plain state is `states` x, and a plain force enters as `forces` f."""

    A: np.ndarray
    E: np.ndarray
    B: np.ndarray
    states: np.ndarray
    forces: np.ndarray
    read: np.ndarray  # as `states`, but perhaps from copies
    left: np.ndarray
    right: np.ndarray
    nodes: int
    is_structure: bool

    def grown(self, count):
        """With so many empty states and equations, and their unit vectors."""
        rows, columns = ((0, count), (0, 0)), ((0, 0), (0, count))
        larger = replace(self, A=np.pad(self.A, (0, count)), E=np.pad(self.E, (0, count)), B=np.pad(self.B, rows),
                         states=np.pad(self.states, columns), read=np.pad(self.read, columns),
                         forces=np.pad(self.forces, rows), left=np.pad(self.left, rows), right=np.pad(self.right, rows))
        return larger, np.eye(len(larger.A))[len(self.A):]

    def node(self, rng):
        """The position of one, its rate, and the equation that a force on it enters."""
        i, offset = rng.integers(self.nodes), self.nodes * self.is_structure
        return self.states[i], self.states[offset + i], self.forces[:, offset + i]


def plain(rng, nodes=None):
    """A string or a rod of heat, as an `Export`, with C and M and the time that it takes to respond."""
    n, is_structure = nodes or int(rng.integers(3, 8)), bool(rng.integers(2))
    springs, step = rng.uniform(0.5, 2, n + 1), np.diff(np.eye(n + 2)[1:-1], axis=1)
    K = step @ np.diag(1e4 * springs) @ step.T + 1e4 * np.eye(n)
    mass = np.diag(rng.uniform(0.5, 2, n)) + rng.choice([0, 0.1]) * (np.eye(n, k=1) + np.eye(n, k=-1))
    A, E, B, M = -K, mass, np.eye(n)[:, rng.choice(n, rng.integers(1, 3), replace=False)] * 1e4, mass
    if is_structure:
        zero, D = 0 * K, 2 * np.eye(n) + rng.choice([0, 1e-4]) * K
        A, E, B = np.block([[zero, np.eye(n)], [-K, -D]]), np.block([[np.eye(n), zero], [zero, mass]]), np.r_[0 * B, B]
        M = np.block([[K, zero], [zero, mass]]) / 1e4
    one, none = np.eye(len(A)), np.zeros((len(A), 0))
    export = Export(A, E, B, one, one, one, none, none, n, is_structure)
    return export, one[[rng.integers(n)]], M, 0.2 if is_structure else 3e-4


def _held_node(export, rng, count=0, coupled_mass=True):
    """A further node with a spring to a plain one, whose spring to the ground is weaker for it."""
    export, new = export.grown(1 + export.is_structure + count)
    (position, rate, force), k = export.node(rng), 5e3
    q, v = new[0], new[int(export.is_structure)]
    export.A += k * (np.outer(force, q) + np.outer(v, position - q))
    export.E += np.outer(v, v) + coupled_mass * rng.choice([0, 0.1]) * (np.outer(force, v) + np.outer(v, rate))
    if export.is_structure:
        export.A += np.outer(q, v) - rng.choice([0, 2]) * np.outer(v, v)
        export.E += np.outer(q, q)
    return export, q, v, force * k, new[len(new) - count:]


def penalty(export, rng):
    export, q, v, _, _ = _held_node(export, rng)
    return replace(export, A=export.A - PENALTY * np.outer(v, q))


def driven_penalty(export, rng):
    export, q, v, pull, _ = _held_node(export, rng, coupled_mass=False)
    gain = rng.uniform(0.5, 2) * np.eye(export.B.shape[1])[0]
    return replace(export, A=export.A - PENALTY * np.outer(v, q), B=export.B + np.outer(PENALTY * v - pull, gain))


def multiplier(export, rng):
    has_rate = export.is_structure and bool(rng.integers(2))  # as in a second-order model
    export, q, v, _, new = _held_node(export, rng, 1 + has_rate)
    export.A -= np.outer(v, new[0]) + np.outer(new[-1], q)
    if has_rate:
        export.A += np.outer(new[0], new[1])
        export.E += np.outer(new[0], new[0])
    return export


def massless_node(export, rng):
    """Two springs in series to the ground, in place of part of the plain one."""
    export, new = export.grown(1 + export.is_structure)
    (position, _, force), k = export.node(rng), 4e3
    export.A += k * (np.outer(force, new[0] - position / 2) + np.outer(new[-1], position - 2 * new[0]))
    if export.is_structure:
        export.A += np.outer(new[0], new[1])
        export.E += np.outer(new[0], new[0])
    return export


def copied_state(export, rng):
    export, (z,) = export.grown(1)
    i = rng.integers(len(export.states))
    export.A += np.outer(z, export.states[i] - z)
    export.read[i] = z
    return export


def idle_state(export, rng):
    """Unstable, integrating or undamped, and acting on the model, but out of the reach of the input."""
    export, new = export.grown(int(rng.integers(1, 3)))
    export.E += new.T @ new
    export.A += new.T @ ([[rng.choice([0, 5])]] if len(new) == 1 else [[0, 1], [-1, 0]]) @ new
    export.A += rng.choice([0, 1e4]) * np.outer(export.node(rng)[2], new[0])
    return export


def low_rank_term(export, rng):
    position, _, force = (sum(parts) for parts in zip(export.node(rng), export.node(rng), strict=True))
    return replace(export, A=export.A + 1e3 * np.outer(force, position), left=np.c_[export.left, -1e3 * force],
                   right=np.c_[export.right, position])


def _changed(export, L, R):
    return replace(export, A=L @ export.A @ R, E=L @ export.E @ R, B=L @ export.B, states=export.states @ R,
                   read=export.read @ R, forces=L @ export.forces, left=L @ export.left, right=R.T @ export.right)


def singular_mass(export, rng):
    """A node without mass, in coordinates that mix it with one that has a mass. E then has no zero row."""
    position, rate, force = export.node(rng)
    export, n = massless_node(export, rng), len(position)
    position, rate, force = (np.pad(x, (0, len(export.A) - n)) for x in (position, rate, force))
    q, v = np.eye(len(export.A))[[n, -1]]
    L, R = np.eye(len(q)), np.eye(len(q))
    is_plain = all(np.count_nonzero(x) == 1 and x.sum() == 1 for x in (position, rate, force))
    if not is_plain or not np.array_equal(export.states.T, export.forces):
        return export  # The states or the equations are in other units already, or in another order.
    R += 0.7 * np.outer(position, q) + 0.7 * export.is_structure * np.outer(rate, v)
    L += 0.7 * np.outer(v, force)
    if export.is_structure:
        L -= 0.7 * np.outer(position, q)
    return _changed(export, L, R)


def scaled_equations(export, rng):
    n = len(export.A)
    return _changed(export, np.diag(10 ** (rng.uniform(-14, 14, n) * (rng.random(n) < 0.4))), np.eye(n))


def units(export, rng):
    n = len(export.A)
    return _changed(export, *(np.diag(rng.choice([-1, 1], n) * 10 ** rng.uniform(-4, 4, n)) for _ in range(2)))


def order(export, rng):
    n = len(export.A)
    return _changed(export, *(np.eye(n)[rng.permutation(n)] for _ in range(2)))


DISGUISES = (units, order, scaled_equations, penalty, driven_penalty, massless_node, singular_mass, multiplier,
             copied_state, idle_state, low_rank_term)


def model_of(export, C, M, T, is_sparse=True):
    form = sps.csc_array if is_sparse else np.array
    A = NumpyMatrixOperator(form(export.A))
    if export.left.size:
        left, right = (NumpyVectorSpace.from_numpy(X) for X in (export.left, export.right))
        A = A + LowRankOperator(left, np.eye(len(left)), right)
    B, C, E = map(NumpyMatrixOperator, (export.B, C @ export.read, form(export.E)))
    fom = LQOModel(LTIModel(A, B, C, E=E), form(export.read.T @ M @ export.read))
    return fom if T is None else fom.with_(T=T, num_values=21)
