"""Parametric models for the tests of files and units."""

import numpy as np
import zoo
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import VectorOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import ExpressionParameterFunctional, ProjectionParameterFunctional

import pymor_lqo as lqo


def everywhere(expression='sqrt(k[0]) * exp(-k[1] / 2)'):
    """Each matrix has a parameter, and one name is no identifier."""
    (A, B, C, M, _, E), D = zoo.random_matrices(0), np.ones((2, 2))
    A, B, C, D, E, one = map(NumpyMatrixOperator, (A, B, C, D, E, np.eye(8)))
    k, h = ExpressionParameterFunctional(expression, {'k': 2}), ProjectionParameterFunctional('h <1>')
    lti = LTIModel(A - k * one, B * (2 * h + 1), C * k, D * h * k, E + h * one, T=1,
                   time_stepper=lqo.ExponentialTimeStepper(10), initial_data=VectorOperator(A.source.ones()) * h)
    return lqo.LQOModel(lti, [NumpyMatrixOperator(M[0]) + h * one, M[1]])


def beam():
    fom = lqo.examples.damped_beam_example(20)
    return lqo.TLParametricReductor(fom, fom.parameters.space(10, 1000), inputs=[100]).reduce(max_error=1e-3)


def with_algebraic_states():
    return lqo.quadratic_cost_model(everywhere(), np.eye(8), np.eye(2))
