"""Models with quadratic outputs, built from formulas. Each has a final time and can be simulated."""

import numpy as np
import scipy.sparse as sps
from pymor.models import examples as _pymor
from pymor.models.iosys import SecondOrderModel
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import ProjectionParameterFunctional

from pymor_lqo.core._checks import as_count, as_positive
from pymor_lqo.models._construction import with_outputs
from pymor_lqo.models._model import LQOModel
from pymor_lqo.models._usual_outputs import energy_model

__all__ = ['advection_diffusion_example', 'damped_beam_example', 'heat_example', 'mass_spring_damper_example',
           'paper_example', 'paper_initial_rom', 'penzl_example', 'stokes_example']


def paper_example() -> LQOModel:
    """Three coupled masses with y = 2q₁ − 2q₂ + 3q₃ + 0.5q₁² + 0.3q₂², and T = 0.5.

    From Zulfiqar, Xiao, Song, Uddin and Sreeram, arXiv:2408.05965, Section 5.
    """
    stiffness = np.array([[-5.4545, 4.5455, 0], [10, -21, 11], [0, 5.5, -6.5]])
    damping = np.array([[-0.0545, 0.0455, 0], [0.1, -0.21, 0.11], [0, 0.055, -0.065]])
    A = np.block([[np.zeros((3, 3)), np.eye(3)], [stiffness, damping]])
    return LQOModel.from_matrices(A, [0, 0, 0, 0.0909, 0.4, -0.5], [2, -2, 3, 0, 0, 0], np.diag([0.5, 0.3, 0, 0, 0, 0]),
                                  T=0.5, name='paper')


def paper_initial_rom() -> LQOModel:
    """The model of order 3 from which Zulfiqar et al. start the iterations on :func:`paper_example`."""
    A = [[-0.0038, -0.8737, 0.0046], [0.8737, -0.0038, 0.0053], [0.0054, -0.0060, -0.0353]]
    M = [[0.0113, 0.0114, 0.0130], [0.0114, 0.0116, 0.0132], [0.0130, 0.0132, 0.0271]]
    return LQOModel.from_matrices(A, [0.3518, -0.3472, -0.2617], [-0.3454, -0.3405, 0.2479], M, T=0.5,
                                  name='paper_initial')


def heat_example(diameter: float = 0.06) -> LQOModel:
    """pyMOR's heat equation on the unit square, with y = ∫ θ² dx = xᵀ E x, the mean-square temperature, and T = 1.

    The input is the temperature outside the left edge. The mesh width `diameter` gives about 2 / diameter² states.
    """
    lti = _pymor.heat_equation_non_parametric_example(diameter=as_positive(diameter, 'diameter')).to_lti()
    return LQOModel(with_outputs(lti, 1), lti.E, name='heat')


def mass_spring_damper_example(masses: int = 50, mass: float = 4, stiffness: float = 4, damping: float = 1) -> LQOModel:
    """A chain of masses, springs and dampers with its energy y = ½ qᵀ K q + ½ pᵀ p / mass, and T = 10.

    The state is (q, p), with q' = p / mass and p' = −K q − damping · p / mass + u. The last mass is tied to a wall, and
    the two inputs are forces on the first two. All matrices are sparse. It is the chain of pyMOR's `msd_example`.
    """
    n, mass = as_count(masses, 'masses', 2), as_positive(mass, 'mass')
    K = as_positive(stiffness, 'stiffness') * sps.diags([-1.0, [1.0] + [2.0] * (n - 1), -1.0], [-1, 0, 1], (n, n))
    speed = sps.eye(n) / mass
    A = sps.bmat([[None, speed], [-K, -as_positive(damping, 'damping', or_zero=True) * speed]])
    return LQOModel.from_matrices(A, sps.eye(2 * n, 2, -n), None, sps.block_diag([K, speed]) / 2, T=10,
                                  name='mass_spring_damper')


def advection_diffusion_example(points: int = 300, diffusion: float = 0.01, velocity: float = 1) -> LQOModel:
    """Transport along the unit interval with the tracking cost y = ½ ∫ (v − 1)² dx − ½, and T = 1.

    v_t = diffusion · v_xx − velocity · v_x, in upwind finite differences. The inputs are v at x = 0 and the diffusive
    flux at x = 1.
    """
    n = as_count(points, 'points', 2)
    spread, drift = as_positive(diffusion, 'diffusion') * n**2, as_positive(velocity, 'velocity', or_zero=True) * n
    A = sps.diags([spread + drift, [-2 * spread - drift] * (n - 1) + [-spread - drift], spread], [-1, 0, 1], (n, n))
    B = sps.coo_array(([spread + drift, n], ([0, n - 1], [0, 1])), shape=(n, 2))
    return LQOModel.from_matrices(A, B, np.full(n, -1 / n), sps.eye(n) / (2 * n), T=1,
                                  name='advection_diffusion')


def penzl_example() -> LQOModel:
    """Penzl's model of order 1006 from pyMOR, with y = C x + xᵀ x, and T = 0.1.

    Its poles are −1 ± 100i, −1 ± 200i, −1 ± 400i and −1, …, −1000.
    """
    lti = _pymor.penzl_example()
    return LQOModel.from_lti(lti, sps.eye(lti.order)).with_(T=0.1, name='penzl')


def damped_beam_example(cells: int = 100) -> LQOModel:
    """A clamped steel beam with its energy in J, a tip force in N, a damper at mid-span, and T = 0.2 s.

    It is 1 m long and 2 cm square, in Euler-Bernoulli elements, with 1% of damping in its first and third modes. The
    parameter `damper` is in N s/m; its best value lies in [10, 10000].
    """
    n, area = as_count(cells, 'cells', 2), 0.02**2
    h, rigidity, line_mass = 1 / n, 210e9 * area**2 / 12, 7850 * area
    bending = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]) * rigidity / h**3
    inertia = np.array([[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22],
                        [-13, -3, -22, 4]]) * line_mass * h / 420
    # For each element, the deflections at its ends and the slopes times its length. Those at the clamp are dropped.
    ends = sps.csc_array((np.tile([1, h], 2 * n),
                          (np.arange(4 * n), (2 * np.arange(n)[:, None] + np.arange(4)).ravel())))
    K, M = (sps.csc_matrix(ends[:, 2:].T @ sps.kron(sps.eye(n), X) @ ends[:, 2:]) for X in (bending, inertia))
    first, third = np.array([1.8751, 7.8548]) ** 2 * np.sqrt(rigidity / line_mass)
    K, M, rayleigh, damper, tip = map(NumpyMatrixOperator, (
        (K + K.T) / 2, (M + M.T) / 2, 0.01 / (first + third) * (first * third * (M + M.T) + K + K.T),
        sps.diags(np.eye(1, 2 * n, 2 * (n // 2) - 2)[0], format='csc'), np.eye(2 * n, 1, 2 - 2 * n)))
    beam = SecondOrderModel(M, rayleigh + ProjectionParameterFunctional('damper') * damper, K, tip, tip.H)
    return energy_model(beam).with_(T=0.2, name='damped_beam')


def stokes_example(cells: int = 12) -> LQOModel:
    """Stokes flow in the unit square, pushed in one corner, with its kinetic energy, and T = 0.5.

    The state has the 2·cells·(cells − 1) velocities of a staggered grid, and then the pressures but for one. So E is
    singular, and the index is 2. The viscosity is 0.1.
    """
    n = as_count(cells, 'cells', 2)
    step = sps.diags([-1.0, 1.0], [0, 1], (n - 1, n))
    # The walls allow no slip.
    along, across = step @ step.T, step.T @ step + sps.diags(np.r_[2.0, np.zeros(n - 2), 2.0])
    friction = 0.1 * sps.block_diag([sps.kronsum(along, across), sps.kronsum(across, along)])
    gradient = sps.csc_array(sps.vstack([sps.kron(sps.eye(n), step), sps.kron(step, sps.eye(n))]))[:, 1:] / n
    E = sps.diags(np.r_[np.full(2 * n * (n - 1), n**-2.0), np.zeros(n * n - 1)])
    pushed = np.outer(np.arange(n) < n / 3, np.arange(n - 1) < n / 2).ravel() / n**2
    return LQOModel.from_matrices(sps.bmat([[-friction, -gradient], [gradient.T, None]]),
                                  np.pad(pushed, (0, E.shape[0] - len(pushed))), None, E / 2, E=E, T=0.5, name='stokes')
