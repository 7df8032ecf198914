"""The usual quadratic outputs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pymor.models.iosys import PHLTIModel, SecondOrderModel
from pymor.operators.block import BlockDiagonalOperator
from pymor.operators.constructions import IdentityOperator, LowRankOperator

from pymor_lqo.core._checks import as_count, as_matrix, check_shape, dense
from pymor_lqo.core._operators import standardized
from pymor_lqo.models._construction import as_lti, with_outputs
from pymor_lqo.models._model import LQOModel


def energy_model(model: Any) -> LQOModel:
    """Return the model with its stored energy as the only output.

    For a `PHLTIModel` that is the Hamiltonian y = ½ xᵀ Qᵀ E x. For a `SecondOrderModel`, whose state is (q, q'), it is
    y = ½ qᵀ K q + ½ q'ᵀ M q'.
    """
    if not isinstance(model, PHLTIModel | SecondOrderModel):
        raise TypeError(f'Only a PHLTIModel or a SecondOrderModel has a known energy, and this is '
                        f'{type(model).__name__}. Give the matrix of its energy to LQOModel.from_lti.')
    model = standardized(model)
    if isinstance(model, SecondOrderModel):
        energy = BlockDiagonalOperator([model.K, model.M])
    else:
        energy = model.Q if isinstance(model.E, IdentityOperator) else model.Q.H @ model.E
    return LQOModel(with_outputs(as_lti(model), 1), energy * 0.5)


def mean_square_model(model: Any, outputs: Sequence[int] | None = None, weights: Any = None) -> LQOModel:
    """Return the model with the weighted mean square of linear outputs as the only output.

        y = Σ wⱼ (C x)ⱼ² / Σ wⱼ

    M = Cᵀ diag(w) C / Σ wⱼ is held as a `LowRankOperator`, and never as an N×N matrix.

    Parameters
    ----------
    model
        An `LTIModel`, or a model with `to_lti()`. Its C must not depend on parameters.
    outputs
        The indices j, counted from 0. The default is all. These rows of D must be zero.
    weights
        One wⱼ ≥ 0 for each of them. The default is equal weights.
    """
    lti = as_lti(model)
    chosen = range(lti.dim_output) if outputs is None else [as_count(j, 'An output', 0) for j in np.ravel(outputs)]
    if not chosen or max(chosen) >= lti.dim_output:
        raise ValueError(f'The outputs {list(chosen)} are not among the {lti.dim_output} of the model, counted from 0.')
    w = np.ones((1, len(chosen))) if weights is None else dense(as_matrix(weights, 'weights'))
    check_shape('weights', w.shape, (1, len(chosen)), f'there are {len(chosen)} outputs')
    if w.min() < 0 or not w.any():
        raise ValueError('The weights of a mean must not be negative, nor all zero. For other forms, give M yourself.')
    if lti.C.parametric or lti.D.parametric:
        raise ValueError('C or D depends on parameters. Assemble them first, or give M yourself.')
    units = np.zeros((lti.dim_output, len(chosen)))
    units[list(chosen), range(len(chosen))] = 1
    selection = lti.C.range.from_numpy(units)
    if lti.D.apply_adjoint(selection).norm().any():
        raise ValueError('A chosen output has a nonzero row in D, so its square is no quadratic form of the state. '
                         'Choose other outputs, or drop D with model.with_(D=None).')
    rows = lti.C.H.apply(selection)
    return LQOModel(with_outputs(lti, 1), LowRankOperator(rows, np.diag(w[0] / w.sum()), rows))
