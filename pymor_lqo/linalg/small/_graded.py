"""The modes of a small stiffness matrix whose eigenvalues lie many orders of magnitude apart."""

import numpy as np
import scipy.linalg as spla

# Trade-off: Jacobi's method leaves couplings of 1e-11 of the two stiffnesses, and one below this moves no response.
_JACOBI_RESIDUAL = 1e-9


def softest_last(K: np.ndarray, M: np.ndarray | None = None) -> np.ndarray:
    """The modes, from the highest frequency down. All of them have the rounding errors of the stiffest."""
    _, modes = np.linalg.eigh(K) if M is None else spla.eigh(K, M)
    return modes[:, ::-1]


def without_noise(form: np.ndarray) -> np.ndarray:
    """Drop the couplings that Jacobi's method has left in a form on its modes."""
    sizes = np.sqrt(_JACOBI_RESIDUAL * np.abs(form.diagonal()))
    return np.where(np.abs(form) < np.outer(sizes, sizes), 0.0, form)


def uncoupling(K: np.ndarray, least: float) -> np.ndarray:
    """Return the rotation that makes K diagonal to the last digits of each row. K is given in such rough modes.

    That takes Jacobi's method. `least` is a squared frequency that is as good as zero. Where K is indefinite beyond
    that, the modes stay as they are.
    """
    shift = least + 2 * np.abs(K.diagonal().min(initial=0))
    factor, has_failed = spla.lapack.dpotrf(K + shift * np.eye(len(K)))
    if not has_failed:
        _, _, rotation, _, _, has_failed = spla.lapack.dgejsv(factor, joba=0, jobu=3, jobv=0, jobr=0, jobt=0, jobp=0)
    return np.eye(len(K)) if has_failed else rotation
