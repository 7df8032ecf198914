"""Models with quadratic outputs, built from formulas. Each has a final time and can be simulated."""

import numpy as np
import scipy.sparse as sps
from pymor.algorithms.timestepping import ImplicitEulerTimeStepper
from pymor.models import examples as _pymor

from pymor_lqo.core._checks import as_count, as_positive
from pymor_lqo.models._construction import with_outputs
from pymor_lqo.models._model import LQOModel

__all__ = ['advection_diffusion_example', 'heat_example', 'mass_spring_damper_example', 'paper_example',
           'paper_initial_rom', 'penzl_example']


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
                                  time_stepper=ImplicitEulerTimeStepper(1000), name='advection_diffusion')


def penzl_example() -> LQOModel:
    """Penzl's model of order 1006 from pyMOR, with y = C x + xᵀ x, and T = 0.1.

    Its poles are −1 ± 100i, −1 ± 200i, −1 ± 400i and −1, …, −1000.
    """
    lti = _pymor.penzl_example()
    return LQOModel.from_lti(lti, sps.eye(lti.order)).with_(T=0.1, name='penzl')
