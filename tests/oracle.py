"""Independent values: plain quadrature with SciPy's exponential, and closed forms from eigenvalues."""

import re

import numpy as np
import scipy.linalg as spla


def standard_form(model):
    """Dense E⁻¹A, E⁻¹B, C and the symmetric M."""
    A, B, C, M, _, E = model.to_matrices('dense')
    if E is not None:
        A, B = np.linalg.solve(E, A), np.linalg.solve(E, B)
    return A, B, C, [(X + X.T) / 2 for X in M]


def rule(t1, t2, panels=12, graded=0):
    """Gauss nodes and weights. The first panel is halved `graded` times, for stiff models."""
    edges = np.linspace(0, 1, panels + 1)
    edges = t1 + (t2 - t1) * np.concatenate([[0], edges[1] / 2.0 ** np.arange(graded, 0, -1), edges[1:]])
    x, w = np.polynomial.legendre.leggauss(12)
    widths = np.diff(edges)[:, None]
    return (edges[:-1, None] + widths * (x + 1) / 2).ravel(), (widths * w / 2).ravel()


def samples(A, B, nodes, weights):
    return np.hstack([np.sqrt(w) * spla.expm(A * t) @ B for t, w in zip(nodes, weights, strict=True)])


def kernels(model, interval, **grid):
    """A vector whose Euclidean norm is the H2 norm."""
    A, B, C, M = standard_form(model)
    nodes, weights = rule(*interval, **grid)
    if len(A) > 60:  # the large models in the tests have well-conditioned eigenvectors
        poles, vectors = spla.eig(A)
        modal = np.linalg.solve(vectors, B)
        X = np.hstack([np.sqrt(w) * (vectors @ (np.exp(poles * t)[:, None] * modal)).real
                       for t, w in zip(nodes, weights, strict=True)])
    else:
        X = samples(A, B, nodes, weights)
    return np.concatenate([(C @ X).ravel(), *((X.T @ Mi @ X).ravel() for Mi in M)])


def norm(model, interval, **grid):
    return np.linalg.norm(kernels(model, interval, **grid))


def error(fom, rom, interval, **grid):
    """The relative error."""
    exact = kernels(fom, interval, **grid)
    return np.linalg.norm(exact - kernels(rom, interval, **grid)) / np.linalg.norm(exact)


def own_distance(a, b, interval):
    """The relative distance by the package's own norm, which the tests check against `error`."""
    return (a - b).h2_norm(interval=interval) / a.h2_norm(interval=interval)


def same_poles(a, b, tol):
    a, b = np.asarray(a), np.asarray(b)
    gaps = np.abs(a[:, None] - b)
    return len(a) == len(b) and max(gaps.min(axis=0).max(), gaps.min(axis=1).max()) <= tol


def exponential_integral(a, b, t2):
    """∫ exp((aᵢ + bⱼ) t) dt on [0, t2]."""
    sums = a[:, None] + b
    return -1 / sums if t2 == np.inf else (np.exp(a * t2)[:, None] * np.exp(b * t2) - 1) / sums


def oscillator_error(fom, rom, t2):
    """The relative error of `rom` for a one-input model from `models.oscillators`, from its modes."""
    A, B, C, (M,), *_ = fom.to_matrices()
    n = fom.order // 2
    pole = A.diagonal()[n:] / 2 + 1j * np.sqrt(-A.diagonal(-n) - A.diagonal()[n:] ** 2 / 4)
    q = B[n:, 0] / (2j * pole.imag)  # each position is 2 Re(q e^{λt})
    c, stiffness, mass = C[0, :n] * q, M.diagonal()[:n], M.diagonal()[n:]

    def cross(rows, poles):
        """The integrals of positions and of velocities times exp(poles·t)."""
        up, down = (exponential_integral(x, poles, t2) for x in (pole[rows], pole[rows].conj()))
        return [factor[rows, None] * up + factor[rows, None].conj() * down for factor in (q, q * pole)]

    square = 0
    for start in range(0, n, 100):
        rows = slice(start, start + 100)
        for X, left in zip(cross(rows, pole), (stiffness, mass), strict=True):
            for factor, right in ((q, stiffness), (q * pole, mass)):
                square += left[rows] @ (2 * (X * factor).real) ** 2 @ right
            if left is stiffness:
                square += C[0, :n][rows] @ (2 * (X @ c).real)
    Ar, Br, Cr, (Mr,) = standard_form(rom)
    poles, vectors = spla.eig(Ar)
    modal = vectors * np.linalg.solve(vectors, Br)[:, 0]
    P = np.vstack([(X @ modal.T).real for X in cross(slice(None), poles)])
    Pr = (modal @ exponential_integral(poles, poles, t2) @ modal.T).real
    inner = (C @ P @ Cr.T).item() + np.vdot(P.T @ (M @ P), Mr)
    return np.sqrt(1 + ((Cr @ Pr @ Cr.T).item() + np.trace(Pr @ Mr @ Pr @ Mr) - 2 * inner) / square)


def stated(caught):
    """The largest uncertainty that the caught warnings state, or 0."""
    return max((float(number) for warning in caught
                for number in re.findall(r'uncertainty of about (\S+)\.', str(warning.message))), default=0)


def modal_outputs(model, times, forced):
    """From a zero state, where `forced(poles, times)` is ∫ e^{λ(t − s)} u(s) ds for an input u on all channels."""
    A, B, C, M = standard_form(model)
    A, scaling = spla.matrix_balance(A, permute=False)
    poles, vectors = spla.eig(A)
    X = scaling @ (vectors
                   @ (np.linalg.solve(scaling @ vectors, B.sum(axis=1))[:, None] * forced(poles[:, None], times))).real
    return C @ X + [np.einsum('it,it->t', X, Mi @ X) for Mi in M]


def marched(model, times, u):
    """The outputs from the modes, with a Gauss rule for the input on each step, and a cubic through its nodes."""
    A, B, C, M = standard_form(model)
    poles, vectors = spla.eig(A)
    D, x0 = model.to_matrices('dense')[4], model.initial_data
    z = np.linalg.solve(vectors, np.zeros(len(A)) if x0 is None else x0.as_range_array().to_numpy()[:, 0])
    gains, shares, states = np.linalg.solve(vectors, B), (np.polynomial.legendre.leggauss(4)[0] + 1) / 2, [z]
    to_powers, nodes = np.linalg.inv(np.vander(shares, increasing=True)), rule(0, 1, panels=1)
    for start, h in zip(times[:-1], np.diff(times), strict=True):
        forces = gains @ (to_powers @ np.array([np.ravel(u(start + h * s)) for s in shares], float)).T
        x, integral = poles * h, -1.0
        near = np.exp(np.outer(x, 1 - nodes[0])) * nodes[1] @ np.vander(nodes[0], 4, increasing=True)
        z = np.exp(x) * z
        for k in range(4):  # ∫ exp(x (1 − s)) sᵏ ds, by parts where x is large
            integral = (np.exp(x) - 1 if k == 0 else k * integral - 1) / np.where(abs(x) > 1, x, 1)
            z = z + h * np.where(abs(x) > 1, integral, near[:, k]) * forces[:, k]
        states.append(z)
    X = (vectors @ np.transpose(states)).real
    direct = 0 if D is None else D @ np.array([np.ravel(u(t)) for t in times], float).T
    return C @ X + direct + [np.einsum('it,it->t', X, Mi @ X) for Mi in M]
