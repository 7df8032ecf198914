"""pyMOR's own models, changed copies, and sizes that must not be densified."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sps
from pymor.algorithms.timestepping import ImplicitEulerTimeStepper
from pymor.analyticalproblems.functions import ConstantFunction
from pymor.analyticalproblems.instationary import InstationaryProblem
from pymor.analyticalproblems.thermalblock import thermal_block_problem
from pymor.discretizers.builtin import discretize_instationary_cg
from pymor.models.basic import InstationaryModel
from pymor.models.iosys import LTIModel
from pymor.operators.block import BlockColumnOperator
from pymor.operators.constructions import LinearInputOperator, QuadraticFunctional, QuadraticProductFunctional
from pymor.operators.numpy import NumpyMatrixOperator as Matrix
from pymor.parameters.functionals import ExpressionParameterFunctional, ProjectionParameterFunctional
from zoo import random_matrices, random_model

from pymor_lqo import LQOModel, LQOPGReductor, TLBTReductor, mean_square_model

A, B, C, M, _, E = random_matrices(0, n=5)
COLUMNS = [Matrix(B[:, :1]), Matrix(B[:, 1:])]


def instationary(rhs=None, output=None):
    rhs, output = rhs or LinearInputOperator(Matrix(B)), output or Matrix(C)
    return InstationaryModel(1, Matrix(A).source.ones(), Matrix(-A), rhs, Matrix(E), ImplicitEulerTimeStepper(10),
                             output_functional=output)


def entry(i):
    return ProjectionParameterFunctional('input', 2, i)


@pytest.mark.parametrize('rhs', [
    LinearInputOperator(Matrix(B)), -2 * LinearInputOperator(Matrix(B)), entry(0) * COLUMNS[0] + entry(1) * COLUMNS[1],
    COLUMNS[0] * ExpressionParameterFunctional('input[0] - 3 * input[1]', {'input': 2})])
def test_the_input_stays_linear(rhs):
    source = instationary(rhs)
    assert LQOModel.from_lti(source).output(input=[-1, 2]) == pytest.approx(source.output(input=[-1, 2]))


def test_after_pymors_own_conversion_too():
    source = instationary(LinearInputOperator(COLUMNS[0])).with_(initial_data=Matrix(A).source.zeros())
    assert LQOModel(source.to_lti()).output(input=-1) == pytest.approx(source.output(input=-1))


@pytest.mark.parametrize('rhs', [COLUMNS[0] * ExpressionParameterFunctional('abs(input[0])', {'input': 1}),
                                 LinearInputOperator(COLUMNS[0]) + COLUMNS[1]])
def test_a_right_side_that_is_not_linear_in_the_input(rhs):
    with pytest.raises(ValueError, match='not linear in the input'):
        LQOModel(instationary(rhs))


SQUARE = QuadraticFunctional(Matrix(M[0]))
PRODUCT = QuadraticProductFunctional(Matrix(C), Matrix(B.T), Matrix(np.diag([1.0, 3])))


@pytest.mark.parametrize('output', [SQUARE, PRODUCT, 2 * SQUARE + Matrix(C[:1]) - PRODUCT,
                                    BlockColumnOperator([SQUARE, Matrix(C), PRODUCT])])
def test_quadratic_functionals_are_the_outputs(output):
    source = instationary(output=output)
    expected = np.hstack([output.apply(x).to_numpy() for x in source.solve(input=[1, 2])])
    fom = LQOModel.from_lti(source, None)
    assert fom.output(input=[1, 2]) == pytest.approx(expected)
    assert TLBTReductor(fom).reduce(5).output(input=[1, 2]) == pytest.approx(expected)


def test_a_mass_matrix_with_dirichlet_rows_is_no_mean_square():
    problem = InstationaryProblem(thermal_block_problem((1, 1)), ConstantFunction(0.0, 2), T=1)
    source = discretize_instationary_cg(problem, diameter=0.25, nt=5)[0]
    for mistake in (source.mass, source.mass * 0.5):
        harmless = LQOModel(source, mistake)  # the boundary stays at zero
        with pytest.warns(match='Dirichlet rows.*l2_product'):
            harmless.with_(initial_data=np.ones(harmless.order))
        with pytest.warns(match='Dirichlet rows.*l2_product'):
            harmless.with_(B=np.ones(harmless.order))
    fom = LQOModel(source, source.l2_product)
    assert fom.with_(initial_data=np.ones(fom.order)).output(1.0, input=0)[0, 0] == pytest.approx(1)
    dense = LQOModel.from_matrices(*fom.to_matrices('dense', mu=1.0)).lti
    Q = LQOModel(dense.with_(C=Matrix(np.ones((1, fom.order))))).gramian('o_dense')
    assert pytest.approx(dense.with_(C=Matrix(np.ones((1, fom.order)))).gramian('o_dense'), abs=1e-8) == Q


def test_with_takes_matrices_of_any_width():
    fom = random_model(0, n=5, T=1)
    for changes in ({'A': 2 * A}, {'B': B[:, 0]}, {'B': Matrix(np.eye(5, 3))}, {'C': C[0], 'M': M[0]}, {'E': None},
                    {'D': np.eye(2)}, {'A': -np.eye(2), 'B': np.eye(2), 'C': np.eye(2), 'E': None,
                                       'M': [np.eye(2)] * 2}):
        given = {name: getattr(X, 'matrix', X) for name, X in changes.items()}
        clean = LQOModel.from_matrices(**{'A': A, 'B': B, 'C': C, 'M': M, 'E': E, **given}, T=1)
        assert fom.with_(**changes).step_resp() == pytest.approx(clean.step_resp())
    with pytest.raises(ValueError, match=r'B has shape \(4, 1\)'):
        fom.with_(B=np.ones(4))
    with pytest.raises(ValueError, match=r'D has shape \(2, 2\)'):
        fom.with_(D=np.eye(2)).with_(B=np.ones(5))


def test_sparse_identities_at_40000_states():
    n = 40_000
    poles, eye = -np.linspace(1, 9, n), sps.eye(n, format='csc')
    tracemalloc.start()
    fom = mean_square_model(LTIModel.from_matrices(sps.diags(poles, format='csc'), np.ones((n, 1)), eye))
    assert TLBTReductor(fom, 1).reduce(6).simulate([1], 1) == pytest.approx(np.mean((np.expm1(poles) / poles) ** 2),
                                                                            1e-5)
    for work in (lambda: fom.with_(B=eye).h2_norm(), lambda: fom.with_(B=eye).simulate([1], np.ones(n)),
                 lambda: LQOPGReductor(fom, eye, eye)):
        with pytest.raises(ValueError, match='12.8 GB, above the limit|more than 1,500 independent inputs'):
            work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3e8
