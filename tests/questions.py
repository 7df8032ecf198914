"""Every public question about a disguised model, in random order. `python tests/questions.py 2000` is the long run.

The judge is `Plain`, which works on the matrices before they were disguised, with NumPy and SciPy alone.
"""

import sys
import time
import warnings
from collections import Counter
from dataclasses import dataclass, replace
from functools import partial

import disguises
import numpy as np
import scipy.linalg as spla
from numpy.linalg import LinAlgError
from pymor.core.exceptions import AccuracyError
from pymor.core.logger import set_log_levels
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import ProjectionParameterFunctional
from threadpoolctl import threadpool_limits

import pymor_lqo as lqo

TOLERANCE = 1e-5
STRATEGIES = 'auto', 'dense', 'compressed', 'direct'
CANCELLING = {disguises.driven_penalty, disguises.singular_mass, disguises.low_rank_term}


def gauss(edges):
    points, weights = np.polynomial.legendre.leggauss(12)
    half = np.diff(edges)[:, None] / 2
    return np.ravel(edges[:-1, None] + half * (1 + points)), np.ravel(half * weights)


@dataclass
class Plain:
    """x' = A x + B u, y = C x + xᵀ M x."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    M: np.ndarray
    given: tuple = ()  # A, B and E before E was divided out

    @classmethod
    def of(cls, rom):
        A, B, C, (M,), D, E = rom.to_matrices('dense')
        assert D is None and E is None
        return cls(A, B, C, M)

    def __post_init__(self):
        self.poles, self.vectors = np.linalg.eig(self.A)
        self.forces = np.linalg.solve(self.vectors, self.B)

    def outputs(self, X):
        return self.C @ X + np.einsum('it,it->t', X, self.M @ X)

    def states(self, times, w, amplitude):
        """From rest, under u = amplitude · sin(wt)."""
        def integral(s):
            return (np.expm1(s * times) - np.expm1(self.poles[:, None] * times)) / (s - self.poles[:, None])

        return (self.vectors * (self.forces @ amplitude) @ (integral(1j * w) - integral(-1j * w)) / 2j).real

    def responses(self, w, amplitude):
        """By elimination and refinement, which keeps the tiny ones."""
        A, B, E = self.given
        n, columns = 0 if A[0, 0] else len(A) // 2, []
        for matrix in (1j * frequency * E - A for frequency in w):
            gain = matrix[0, 0]  # In a string, v = gain · q. What is left of the matrix is tridiagonal, as for a rod.
            matrix = matrix[n:, :n] + gain * matrix[n:, n:] if n else matrix
            factors, x = spla.lu_factor(matrix), np.zeros(len(matrix), complex)
            for _ in range(4):
                x = x + spla.lu_solve(factors, B[n:] @ amplitude - matrix @ x)
            columns.append(np.r_[x, gain * x] if n else x)
        return np.transpose(columns)

    def curve(self, w, amplitude):
        """The mean, the first and the second harmonic."""
        X = self.responses(w, amplitude)
        mean, second = (np.einsum('it,it->t', Y, self.M @ X) / 2 for Y in (X.conj(), X))
        return np.vstack([mean, self.C @ X, second])

    def frequency_rule(self, low, high):
        widths = 2.0 ** np.arange(8)
        around = self.poles.imag[:, None] + self.poles.real[:, None] * np.r_[-widths, widths]
        return gauss(np.unique(np.r_[around.ravel(), np.geomspace(low, high, 12)].clip(low, high)))

    def samples(self, nodes, weights, in_time):
        """Columns whose products add up to the Gramian."""
        factors = np.exp(self.poles[:, None] * nodes) if in_time else 1 / (1j * nodes - self.poles[:, None])
        X = np.hstack([self.vectors * force @ (factors * np.sqrt(weights)) for force in self.forces.T])
        return X.real if in_time else np.hstack([X.real, X.imag]) / np.sqrt(np.pi)

    def distance(self, other, interval=None, band=None):
        """‖H − Ĥ‖ and ‖H‖."""
        if band:
            both = Plain(spla.block_diag(self.A, other.A), np.vstack([self.B, other.B]), None, None)
            rule = both.frequency_rule(*band)
        else:
            rates = np.r_[self.poles, other.poles]
            end = min(interval, 25 / -rates.real.max()) if rates.real.max() < 0 else interval
            even = np.linspace(0, end, int(min(end * np.abs(self.poles.imag).max() / 4, 3000)) + 8)
            rule = gauss(np.unique(np.r_[even, np.geomspace(min(1 / np.abs(rates).max(), end), end, 30)]))
        samples = np.vstack([model.samples(*rule, not band) for model in (self, other)])
        factors = np.split(np.linalg.qr(samples.T, mode='r').T, [len(self.A)])
        mine, theirs = (np.vstack([model.C @ L, L.T @ model.M @ L])
                        for model, L in zip((self, other), factors, strict=True))
        return np.linalg.norm(mine - theirs), np.linalg.norm(mine)


def off(value, right):
    return np.abs(value - right).max() / np.abs(right).max()


class Draw:
    """Each method `ask_…` returns the relative error of an answer."""

    def __init__(self, seed, named=None):
        """A regression has its disguises `named`. Its numbers then stay the same when others join the list."""
        self.rng = rng = np.random.default_rng(seed)
        export, C, M, T = disguises.plain(rng, nodes=110 if rng.random() < 0.04 else None)
        unit = 10 ** rng.uniform(-6, 6)  # of time
        self.T, self.inputs = T * unit, export.B.shape[1]
        A, B, E = given = export.A, export.B, unit * export.E
        self.plain = Plain(np.linalg.solve(E, A), np.linalg.solve(E, B), C, M, given)
        kinds = disguises.DISGUISES
        drawn = rng.permutation(11 if named else len(kinds))[:rng.integers(2, 7)]
        self.disguises = [getattr(disguises, name) for name in named.split()] if named else [kinds[i] for i in drawn]
        for disguise in self.disguises:
            export = disguise(export, rng)
        self.export = replace(export, E=unit * export.E)
        self.make = partial(disguises.model_of, self.export, C, M, rng.choice([self.T, None]), rng.random() < 0.6)
        self.rate = np.abs(self.plain.poles).max()

    def for_range(self, kind, fom, **arguments):
        """A reductor of the model with a further loss at one node, the value to judge it at, and the judge there."""
        (A, B, E), i = self.plain.given, self.rng.integers(-self.export.nodes, 0)
        loss = np.diag(np.eye(len(A))[i]) * (5 if self.export.is_structure else 1e4)
        term = NumpyMatrixOperator(self.export.forces @ loss @ self.export.states)
        fom = fom.with_(A=fom.A - term * ProjectionParameterFunctional('loss'))
        mu = self.rng.choice(values := [0.2, 1.0, 3.0])
        A = A - mu * loss
        plain = Plain(np.linalg.solve(E, A), self.plain.B, self.plain.C, self.plain.M, (A, B, E))
        return kind(fom, values, **arguments), mu, plain

    def time(self):
        return self.T * 10 ** self.rng.uniform(-3, 0.7)

    def strategy(self, choices=STRATEGIES):
        name = str(self.rng.choice(choices))
        return 'auto' if name == 'direct' and len(self.plain.A) > 100 else name  # which would take minutes

    def load(self, end):
        w, amplitude = 10 ** self.rng.uniform(0, 1.3) / end, self.rng.uniform(0.5, 2, self.inputs)
        return (lambda t: amplitude * np.sin(w * t)), partial(self.plain.states, w=w, amplitude=amplitude)

    def ask_norm(self, fom):
        end = self.rng.choice([self.time(), np.inf])
        _, norm = self.plain.distance(self.plain, end)
        return off(fom.h2_norm(interval=end, strategy=self.strategy()), norm)

    def ask_poles(self, fom):
        poles, right = fom.poles(), self.plain.poles
        if disguises.idle_state not in self.disguises and poles.real.max() > 0:
            return np.inf
        return (np.abs(poles - right[:, None]).min(axis=1) / np.abs(right)).max()

    def ask_simulate(self, fom):
        end = self.time()
        times, (u, states) = np.unique(self.rng.uniform(0, end, 30)), self.load(end)
        return off(fom.simulate(times, u), self.plain.outputs(states(times)))

    def ask_states(self, fom):
        end = self.time()
        u, states = self.load(end)
        found = fom.with_(T=end, num_values=11).solve(input=u).to_numpy()
        return off(self.export.states @ found, states(np.linspace(0, end, 11)))

    def ask_harmonic(self, fom):
        w = self.rate * 10 ** (self.rng.uniform(-5, 1) + self.rng.uniform(0, 2, self.rng.choice([1, 12])))
        amplitude = self.rng.standard_normal((self.inputs, 2)) @ [1, 1j]
        X, (mean, first, second) = self.plain.responses(w, amplitude), fom.harmonic_resp(w, amplitude)
        means, linear, seconds = self.plain.curve(w, amplitude)
        # The last digits of a disguise whose terms cancel decide an output that is tiny against the other states.
        floor = 1e-9 * np.abs(X).max(axis=0) if CANCELLING.intersection(self.disguises) else 1e-250
        return max((np.abs(first - linear) / np.maximum(np.abs(linear), floor)).max(),
                   ((np.abs(mean - means) + np.abs(second - seconds)) / np.abs(means)).max())

    def ask_random(self, fom):
        low = self.rate * 10 ** self.rng.uniform(-4, 0.5)
        high, levels = low * self.rng.uniform(2, 30), self.rng.uniform(0.5, 2, (self.inputs, 1))
        w, weights = self.plain.frequency_rule(low, high)
        responses = (self.plain.responses(w, u) for u in np.diag(np.sqrt(levels[:, 0])))
        right = sum(np.einsum('it,it->t', X.conj(), self.plain.M @ X).real @ (weights * w / low) for X in responses)
        return off(fom.random_resp([low, high], levels * [1, high / low]), right)

    def ask_discretize(self, fom):
        dt, u, (n, m) = self.time() / 10, self.rng.uniform(0.5, 2, (10, self.inputs)), self.plain.B.shape
        step = spla.expm(np.block([[self.plain.A, self.plain.B], [np.zeros((m, n + m))]]) * dt)[:n]
        X, discrete = [np.zeros(n)], fom.discretize(dt)
        for value in u[:-1]:
            X.append(step @ np.r_[X[-1], value])
        return off(np.ravel([discrete.step(value) for value in u]), self.plain.outputs(np.transpose(X)))

    def reductions(self):
        """Each reductor as a function of a model and a strategy, with its strategies and where its error is."""
        end, low = self.time(), self.rate * 10 ** self.rng.uniform(-2, -0.3)
        band = low, low * self.rng.uniform(2, 10)
        for kind in (lqo.TLBTReductor, lqo.TLHNOIAReductor, lqo.TLH2OptimalReductor):
            yield partial(kind, interval=end), STRATEGIES, {'interval': end}
        for kind in (lqo.LQOBTReductor, lqo.HOMORAReductor):
            yield kind, STRATEGIES, {'interval': np.inf}
        for kind in (lqo.FLBTReductor, lqo.FLHNOIAReductor):
            yield partial(kind, band=band), STRATEGIES[:3], {'band': band}

    def ask_reduction(self, fom):
        reductions = list(self.reductions())
        make, strategies, where = reductions[self.rng.integers(len(reductions))]
        reductor = make(fom, strategy=self.strategy(strategies))
        rom = reductor.reduce(max_error=1e-2)
        distance, norm = self.plain.distance(Plain.of(rom), **where)
        return abs(distance / norm - reductor.report.error) / 10 if distance <= 1.01e-2 * norm else np.inf

    def ask_loads(self, fom):
        end, kind = self.time(), self.rng.choice([lqo.TLBTReductor, lqo.TLHNOIAReductor])
        times, (u, states) = np.linspace(0, end, 201), self.load(end)
        reductor = kind(fom, end, inputs=[u], strategy=self.strategy(STRATEGIES[:3]))
        rom = reductor.reduce(max_error=1e-3)
        return off(rom.simulate(times, u), self.plain.outputs(states(times))) - 1.01 * reductor.report.error

    def ask_loads_over_a_range(self, fom):
        end = self.time()
        times, (u, states) = np.linspace(0, end, 201), self.load(end)
        reductor, mu, plain = self.for_range(lqo.TLParametricReductor, fom, interval=end, inputs=[u])
        rom = reductor.reduce(max_error=1e-2)
        right = plain.outputs(plain.states(times, **states.keywords))
        return off(rom.simulate(times, u, mu=mu), right) - 1.01 * reductor.report.error

    def ask_curve(self, fom):
        low, amplitude = self.rate * 10 ** self.rng.uniform(-2, -0.5), self.rng.uniform(0.5, 2, self.inputs)
        band, mu, plain = (low, low * self.rng.uniform(1.5, 3)), None, self.plain
        if kind := self.rng.choice([lqo.FLBTReductor, lqo.FLHNOIAReductor, None]):
            reductor = kind(fom, band, inputs=[amplitude], strategy=self.strategy(STRATEGIES[:3]))
        else:
            reductor, mu, plain = self.for_range(lqo.FLParametricReductor, fom, band=band, inputs=[amplitude])
        w = np.r_[np.geomspace(*band, 20), np.unique(plain.poles.imag.clip(*band))]
        rom, right = reductor.reduce(max_error=1e-2), plain.curve(w, amplitude)
        with warnings.catch_warnings():
            if mu is not None and not reductor.report.stable:  # Over a range, that may happen, and the report says so.
                warnings.filterwarnings('ignore', 'The model is unstable')
            found = rom.harmonic_resp(w, amplitude, mu=mu)
        sizes = np.abs(right).sum(axis=0)
        errors = np.abs(np.vstack(found) - right).sum(axis=0) / np.maximum(sizes, 0.01 * sizes.max())
        return errors.max() - 1.1 * reductor.report.error

    def ask_projection(self, fom):
        end = self.time()
        first = lqo.TLBTReductor(fom, end)
        first.reduce(max_error=1e-2)
        reductor = lqo.LQOPGReductor(fom, first.W, first.V, interval=end)
        distance, norm = self.plain.distance(Plain.of(reductor.reduce()), end)
        return max(abs(distance / norm - report.error) for report in (first.report, reductor.report)) / 10


QUESTIONS = [name for name in vars(Draw) if name.startswith('ask_')]


def faults_of(seed, named=None):
    """By question, 'wrong' for a wrong answer without a warning, or else the needless warning or refusal."""
    draw, faults, fom = Draw(seed, named), {}, None
    for question in map(str, draw.rng.permutation(QUESTIONS)):
        with warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter('always', UserWarning)
            try:
                fom = fom or draw.make()
                error = getattr(draw, question)(fom)
            except Exception as refusal:
                is_in_words = isinstance(refusal, ValueError | AccuracyError) and not isinstance(refusal, LinAlgError)
                faults[question] = f"{'refused' if is_in_words else 'wrong'}: {refusal!r:.110}"
                continue
        if told := [w.message for w in seen if w.category is UserWarning]:
            faults[question] = f'warned: {told[0]!s:.90}'
        elif not error <= TOLERANCE:
            faults[question] = f'wrong: by {error:.0e}'
    return faults


def delay_of_auto(seed):
    """The time of `auto` over three times that of the best strategy, plus a second. It is a bound where it is small."""
    draw, times = Draw(seed), {}
    reductions = list(draw.reductions())
    make, strategies, _ = reductions[seed % len(reductions)]
    for strategy in dict.fromkeys(draw.strategy([name]) for name in strategies):
        with warnings.catch_warnings():
            warnings.simplefilter('ignore')
            start = time.process_time()
            try:
                make(draw.make(), strategy=strategy).reduce(max_error=1e-3)
                times[strategy] = time.process_time() - start
            except (ValueError, AccuracyError):
                times[strategy] = np.inf
        if times['auto'] < 1:
            return times['auto']
    return times['auto'] / (3 * min(times.values()) + 1)


if __name__ == '__main__':
    set_log_levels({'pymor': 'ERROR'})
    threadpool_limits(1)
    outcomes = Counter()
    for seed in range(*map(int, sys.argv[1:])):
        faults = faults_of(seed)
        outcomes[max((text.split(':')[0] for text in faults.values()), default='right')] += 1
        if faults:
            print(seed, *(disguise.__name__ for disguise in Draw(seed).disguises), faults, flush=True)
        if outcomes.total() % 100 == 0:
            print(seed, dict(outcomes), flush=True)
    print(dict(outcomes))
