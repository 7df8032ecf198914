"""Model order reduction of linear systems with quadratic outputs, for loads, times or frequencies, as a pyMOR plugin.

The names below, `pymor_lqo.examples` and `pymor_lqo.plotting` are public. All else is private.
"""

from pymor_lqo.core._pickling import register_moved_modules as _register_moved_modules
from pymor_lqo.files._matrices import read_matrix
from pymor_lqo.models._analysis import h2_inner, optimality_residuals, output_error_bound
from pymor_lqo.models._model import LQOModel
from pymor_lqo.models._report import Report
from pymor_lqo.models._usual_outputs import energy_model, mean_square_model, quadratic_cost_model
from pymor_lqo.models._weights import Weights
from pymor_lqo.reductors._balancing import LQOBTReductor, TLBTReductor
from pymor_lqo.reductors._frequency import FLBTReductor, FLHNOIAReductor
from pymor_lqo.reductors._iteration import HOMORAReductor, TLHNOIAReductor
from pymor_lqo.reductors._optimization import TLH2OptimalReductor
from pymor_lqo.reductors._parametric import FLParametricReductor, TLParametricReductor
from pymor_lqo.reductors._passive import PassiveReductor
from pymor_lqo.reductors._projection import LQOPGReductor
from pymor_lqo.responses.time._exponential_stepper import ExponentialTimeStepper
from pymor_lqo.structures._structure import Structure

_register_moved_modules()

__all__ = [
    'ExponentialTimeStepper',
    'FLBTReductor',
    'FLHNOIAReductor',
    'FLParametricReductor',
    'HOMORAReductor',
    'LQOBTReductor',
    'LQOModel',
    'LQOPGReductor',
    'PassiveReductor',
    'Report',
    'Structure',
    'TLBTReductor',
    'TLH2OptimalReductor',
    'TLHNOIAReductor',
    'TLParametricReductor',
    'Weights',
    'energy_model',
    'h2_inner',
    'mean_square_model',
    'optimality_residuals',
    'output_error_bound',
    'quadratic_cost_model',
    'read_matrix',
]
