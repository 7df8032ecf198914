"""The usual quadratic outputs."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sps
from numpy.typing import ArrayLike
from pymor.models.interface import Model
from pymor.models.iosys import LTIModel, PHLTIModel, SecondOrderModel
from pymor.models.symplectic import QuadraticHamiltonianModel
from pymor.operators.block import BlockDiagonalOperator, BlockOperator
from pymor.operators.constructions import IdentityOperator, LowRankOperator, ZeroOperator
from pymor.operators.numpy import NumpyMatrixOperator

from pymor_lqo.core._checks import MatrixLike, as_count, as_matrix, check_shape, dense, symmetric_part
from pymor_lqo.core._limits import check_basis_size
from pymor_lqo.core._operators import has_matrix, is_numpy_space, matrix_of, standardized
from pymor_lqo.models._construction import as_lti, with_outputs
from pymor_lqo.models._form_arguments import checked_forms
from pymor_lqo.models._input_states import with_input_states
from pymor_lqo.models._model import LQOModel
from pymor_lqo.systems.outputs._quadratic_forms import Forms


def energy_model(model: Model, *, ports: bool = False) -> LQOModel:
    """Return the model with its stored energy as the last output.

    For a `PHLTIModel` that is the Hamiltonian y = ½ xᵀ Qᵀ E x. For a `SecondOrderModel`, whose state is (q, q'), it is
    y = ½ qᵀ K q + ½ q'ᵀ M q'. For a `QuadraticHamiltonianModel`, it is y = ½ xᵀ H x + hᵀ x, and the one input
    multiplies the force J h.

    Parameters
    ----------
    model
        One of these three.
    ports
        Whether to put the m outputs first whose products with the inputs are the power, as :class:`PassiveReductor`
        needs them. For forces, they are the velocities. The work of h then counts as power, and not as energy.
    """
    if not isinstance(model, PHLTIModel | SecondOrderModel | QuadraticHamiltonianModel):
        raise TypeError('Only a PHLTIModel, a SecondOrderModel or a QuadraticHamiltonianModel has a known energy, and '
                        f'this is {type(model).__name__}. Give the matrix of its energy to LQOModel.from_lti.')
    model = standardized(model)
    lti = as_lti(model)
    if isinstance(model, SecondOrderModel):
        energy, C, D = BlockDiagonalOperator([model.K, model.M]), lti.B.H, None
    elif isinstance(model, QuadraticHamiltonianModel):
        energy, C, D = model.H_op, lti.B.H @ model.H_op, None
    else:
        C, D = lti.C, lti.D
        energy = model.Q if isinstance(model.E, IdentityOperator) else model.Q.H @ model.E
    if not ports:
        lti = with_outputs(lti, 1)
        return LQOModel(lti.with_(C=model.h.H) if isinstance(model, QuadraticHamiltonianModel) else lti, energy * 0.5)
    above = NumpyMatrixOperator(sps.eye(lti.dim_input + 1, lti.dim_input, format='csc'))
    D = None if D is None or isinstance(D, ZeroOperator) else above @ D
    return LQOModel(lti.with_(new_type=LTIModel, C=above @ C, D=D, presets=None),
                    [None] * lti.dim_input + [energy * 0.5])


def mean_square_model(model: Model, outputs: Sequence[int] | None = None,
                      weights: ArrayLike | None = None) -> LQOModel:
    """Return the model with the weighted mean square of linear outputs as the only output, or with a field of such.

        y = Σ wⱼ (C x + D u)ⱼ² / Σ wⱼ

    The form is held as the rows of C with their weights, so a tiny mean square keeps its digits. Where a row of D is
    not zero, the model gets algebraic states z = u after its own, as in :func:`quadratic_cost_model`.

    Parameters
    ----------
    model
        An `LTIModel`, or a model with `to_lti()`. Its C and D must not depend on parameters.
    outputs
        The indices j, counted from 0. The default is all.
    weights
        One wⱼ ≥ 0 for each of them. The default is equal weights. A matrix with several rows, which may be sparse,
        gives a field with one output for each row. The errors of a field count against its common peak.
    """
    lti = as_lti(model)
    chosen = range(lti.dim_output) if outputs is None else [as_count(j, 'An output', 0) for j in np.ravel(outputs)]
    if not chosen or max(chosen) >= lti.dim_output:
        raise ValueError(f'The outputs {list(chosen)} are not among the {lti.dim_output} of the model, counted from 0.')
    W = sps.csr_array(np.ones((1, len(chosen))) if weights is None else as_matrix(weights, 'weights'))
    count = W.shape[0] if W.shape[1] == len(chosen) else 1
    check_shape('weights', W.shape, (max(count, 1), len(chosen)), f'there are {len(chosen)} outputs')
    sums = np.ravel(W.sum(axis=1))
    if W.min() < 0 or not sums.all():
        raise ValueError('The weights of a mean must not be negative, nor all zero. For other forms, give M yourself.')
    if lti.C.parametric or lti.D.parametric:
        raise ValueError('C or D depends on parameters. Assemble them first, or give M yourself.')
    selection = sps.csr_array(sps.eye(lti.dim_output, format='csr')[list(chosen)])
    D = selection @ sps.csc_array(matrix_of(lti.D.assemble(), 'D'))
    used = np.flatnonzero(abs(D).sum(axis=0))
    extended, C = with_input_states(with_outputs(lti, count), used), lti.C.assemble()
    W, space = sps.diags(1 / sums) @ W, extended.solution_space
    if has_matrix(C):
        rows = selection @ matrix_of(C, 'C')
    else:
        check_basis_size(max(lti.order, lti.dim_output), len(chosen), 'The factor of M', 'Choose fewer outputs.')
        factor = C.H.apply(C.range.from_numpy(selection.T.toarray()))
        if not is_numpy_space(space):
            return LQOModel(extended, [LowRankOperator(factor, np.diag(row), factor) for row in W.toarray()])
        rows = factor.to_numpy().T
    if len(used):
        rows = sps.hstack([rows, D[:, used]]) if sps.issparse(rows) else np.hstack([rows, D[:, used].toarray()])
    return LQOModel(extended, Forms.of_squares(space, rows, W, is_field=count > 1))


def quadratic_cost_model(model: Model, Q: MatrixLike, R: MatrixLike = None) -> LQOModel:
    """Return the model with the running cost y = xᵀ Q x + uᵀ R u as the only output.

    For each input that R weighs, the model gets an algebraic state z = u after its own, so its E is singular. Reduced
    models keep these states, and so the term uᵀ R u exactly.

    Parameters
    ----------
    model
        An `LTIModel`, a model with `to_lti()`, or an `LQOModel`, whose outputs are dropped.
    Q
        A matrix or an `Operator` on the states.
    R
        A matrix on the inputs, or `None`.
    """
    lti = with_outputs(as_lti(model.lti if isinstance(model, LQOModel) else model), 1)
    (of_states,), m = checked_forms([Q], lti, 'Q'), lti.dim_input
    weights = np.zeros((m, m)) if R is None else dense(as_matrix(R, 'R'))
    check_shape('R', weights.shape, (m, m), f'the model has {m} inputs')
    weights = symmetric_part(weights)
    used = np.flatnonzero(weights.any(axis=0))
    if not len(used):
        return LQOModel(lti, of_states)
    of_inputs = NumpyMatrixOperator(weights[np.ix_(used, used)])
    return LQOModel(with_input_states(lti, used), BlockOperator([[of_states, None], [None, of_inputs]]))
