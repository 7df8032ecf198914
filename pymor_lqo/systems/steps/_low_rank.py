"""A sparse A with a term left · core · rightᵀ of low rank, as from a feedback.

The loop is cut open first, so that all other steps see sparse matrices with further inputs w = rightᵀ x. The last step
closes it, with w as algebraic states.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sps

from pymor_lqo.systems._descriptor import Descriptor, Ports, plus


def with_closed_loop(equations: Descriptor) -> Descriptor | None:
    right, k = equations.feedback, equations.feedback.shape[1]
    if not k:
        return None
    n, zero = equations.order, np.zeros((equations.order, k))
    following = plus(equations.following, [np.zeros((len(right), equations.B[0].shape[1]))])
    seen, fed = [(X.T @ right).T for X in equations.states], [right.T @ U for U in following]
    if any(X.any() for X in (*seen[2:], *(X[:, -k:] for X in (*fed[2:], *equations.B[2:])))):
        raise ValueError('The term of low rank in A acts through a support, and so needs second derivatives. Give A as '
                         'one matrix.')

    def bordered(corner: object, degree: int, sign: int, unit: float) -> sps.csc_array:
        """The terms of this degree in s."""
        column = equations.B[degree][:, -k:] if degree < len(equations.B) else zero
        row, own = seen[degree] if degree < len(seen) else zero.T, fed[degree][:, -k:] if degree < len(fed) else 0
        blocks = [[corner, sign * column], [sign * row, sign * (own + unit * np.eye(k))]]
        return sps.csc_array(sps.bmat([[sps.csc_array(X) for X in line] for line in blocks], 'csc'))

    B = plus([np.pad(X[:, :-k], ((0, k), (0, 0))) for X in equations.B],
             [np.pad(X[:, :-k], ((n, 0), (0, 0))) for X in fed])
    states = plus([X @ sps.eye(n, n + k) for X in equations.states],
                  [sps.csc_array(U[:, -k:]) @ sps.eye(k, n + k, n) for U in following])
    ports = Ports(np.abs(np.hstack(B)).sum(axis=1), np.pad(equations.ports.linear, (0, k)),
                  np.pad(equations.ports.quadratic, (0, k)))
    return replace(equations, A=bordered(equations.A, 0, 1, -1.0), E=bordered(equations.E, 1, -1, 0.0), B=B,
                   ports=ports, states=states, tests=sps.csc_array(equations.tests @ sps.eye(n, n + k)),
                   following=[U[:, :-k] for U in following], feedback=right[:, :0], structure=None, is_scaled=False,
                   is_regular=False, is_condensed=True)
