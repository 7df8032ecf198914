"""Reduced models that stay passive."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import cast

import numpy as np
import scipy.linalg as spla

from pymor_lqo.core._arithmetic import LEFT_OVER
from pymor_lqo.core._checks import as_positive, symmetric_part
from pymor_lqo.core._intervals import IntervalLike
from pymor_lqo.core._parameters import MuLike
from pymor_lqo.gramians._dense_gramians import DenseGramians
from pymor_lqo.gramians.excitations._ports_and_energy import PassiveGramians, PortsAndEnergy
from pymor_lqo.linalg.small._flow import BREAKDOWNS
from pymor_lqo.models._model import LQOModel
from pymor_lqo.reductors._balancing import balanced_truncation
from pymor_lqo.reductors._base import Reductor
from pymor_lqo.reductors._outcome import Outcome
from pymor_lqo.reductors._passive_fit import MOST_ROUNDS, PassiveFit
from pymor_lqo.reductors._subject import Subject
from pymor_lqo.systems._small_system import SmallSystem

_LAYOUT = ('It needs one linear output for each input, whose products with the inputs are the power, and then the '
           'energy as a purely quadratic output. energy_model(model, ports=True) makes such a model.')
_PASSIVITY_TOLERANCE = 1e-6  # Trade-off: a compression or rounding may violate the power balance by this share.
_REFERENCE_SHARE = 0.01  # Trade-off: a reference within this share of the error moves the minimum by next to nothing.


class PassiveReductor(Reductor):
    """A port-Hamiltonian reduced model: its energy is positive and never grows without an input, its ports are passive.

    The model has m inputs, m linear outputs whose products with the inputs are the power, and then its energy. The
    reduced model has the energy ½ xᵀ x, and without a D, Â = S − Sᵀ − F Fᵀ and Ĉ = B̂ᵀ. Over all S, F and B̂, it is a
    local minimum of

        (port_weight · relative error of the ports)² + (relative error of the energy)²

    in the H2 norms on the interval. `report.error` is the root of that, and `report.output_errors` has the relative
    error of each output. It is no projection: `reconstruct` gives the states that fit best.

    Parameters
    ----------
    fom
        The full-order :class:`LQOModel`, as from :func:`energy_model` with `ports=True`.
    interval
        `(t1, t2)`, or `t2` for `(0, t2)`. The default is `(0, fom.T)`, or with a warning [0, ∞) if there is no `T`.
    mu
        Parameter values.
    port_weight
        How much more an error of the ports counts than one of the energy.
    """

    def __init__(self, fom: LQOModel, interval: IntervalLike = None, mu: MuLike = None, *,
                 port_weight: float = 1) -> None:
        subject = Subject(fom, mu)
        if subject.model._forms.is_quadratic.tolist() != [False] * subject.model.dim_input + [True]:
            raise ValueError(f'The model has {subject.model.dim_input} inputs and {subject.model.dim_output} outputs, '
                             f'of which {subject.model._forms.quadratic_count} are quadratic. {_LAYOUT}')
        excitation = PortsAndEnergy(subject.interval(interval), port_weight=as_positive(port_weight, 'port_weight'))
        super().__init__(subject, excitation, shift_origin=False)

    def reduce(self, r: int | None = None, *, max_error: float | None = None) -> LQOModel:
        """Return the reduced :class:`LQOModel`.

        Parameters
        ----------
        r
            The order, or with `max_error` the largest order allowed.
        max_error
            Choose the lowest order whose `report.error` is at most this, or raise `AccuracyError`.
        """
        with self._reducing():
            order = self._check_order(r, max_error=max_error)
            if max_error is None:
                return self._publish(self._finished(self._attempt(order or 0)))
            # No passive model is much better than balanced truncation, which is cheap.
            first = self._strategy.with_small(lambda gramians: (_lowest_balanced(gramians, 2 * max_error), max_error))
            first = min(first, order or first)
            return self._publish(self._smallest(self._attempt, order, self._target(max_error), first))

    def _attempt(self, r: int) -> Outcome:
        def task(gramians: DenseGramians) -> tuple[Outcome, float]:
            outcome = _passive_minimum(cast(PassiveGramians, gramians), r)
            return outcome, outcome.distance.relative

        self._strategy.grow_for(lambda gramians: gramians.distance_or_inf(_balanced(gramians, r)).relative / 2)
        return self._strategy.with_small(task)


def _energy(system: SmallSystem) -> np.ndarray:
    return system.outputs.form(len(system.outputs) - 1)[:system.order, :system.order]


def _balanced(gramians: DenseGramians, r: int) -> SmallSystem:
    weighted, factors = cast(PassiveGramians, gramians).weighted
    rom = balanced_truncation(weighted, r).projection.rom
    return replace(rom, outputs=rom.outputs.scaled(1 / factors))


def _lowest_balanced(gramians: DenseGramians, error: float, first: int = 1) -> int:
    """Return an order at which balanced truncation has this error, within a quarter of the lowest."""
    while (rom := _balanced(gramians, first)).order == first and gramians.distance_or_inf(rom).relative > error:
        first += first // 4 + 1
    return rom.order


def _check_passive(gramians: PassiveGramians) -> None:
    """The rate of the energy must not exceed the power, on the states that the responses have."""
    system, L = gramians.system, gramians.weighted[0].L
    outputs, n, m = system.outputs, system.order, len(system.outputs) - 1
    if outputs.linear[-1].any() or len(outputs.inputs_seen(by_forms_only=True)):
        raise ValueError(f'The last output is linear in the state or follows the input, so it is no energy. {_LAYOUT}')
    M, D = _energy(system), symmetric_part(outputs.resized(n, m).D[:m])
    energies, rates, ports = np.linalg.eigvalsh(L.T @ M @ L), L.T @ M @ system.A @ L, outputs.C[:m] @ L
    if energies.min() < -_PASSIVITY_TOLERANCE * energies.max() or not energies.max() > 0:
        raise ValueError(f'The last output can be negative, or is zero, so it is no energy. {_LAYOUT}')
    losses = -(rates + rates.T) / (size := np.linalg.norm(rates, 2) or 1.0)
    if np.linalg.eigvalsh(losses).min() < -_PASSIVITY_TOLERANCE:
        raise ValueError('The model is not passive: its last output can grow without an input. Give the energy that '
                         'the model dissipates as that output, or use TLHNOIAReductor, which needs none.')
    stored = system.B[:, :m].T @ M @ L
    units = np.linalg.norm(ports, axis=1) + np.linalg.norm(stored, axis=1) + 1e-300
    units += np.sqrt(size * np.abs(D.diagonal()))
    mismatch = (ports / 2 - stored) / units[:, None]
    balance = np.block([[losses, mismatch.T], [mismatch, size * D / np.outer(units, units)]])
    if np.linalg.eigvalsh(balance).min() < -_PASSIVITY_TOLERANCE:
        raise ValueError('The model is not passive: its last output can grow faster than the power uᵀ y of the other '
                         f'outputs. Check their signs, their order, and the factor ½ in the energy. {_LAYOUT}')


def _starts(gramians: PassiveGramians, balanced: SmallSystem) -> list[SmallSystem]:
    """The Galerkin projection in the energy, which is passive, and balanced truncation, which nearly is."""
    (weighted, _), system = gramians.weighted, gramians.system
    L, M = weighted.L, _energy(system)
    _, directions = np.linalg.eigh(L.T @ M @ L)
    starts = []
    with suppress(*BREAKDOWNS):
        V = L @ directions[:, ::-1][:, :balanced.order]
        V = V @ _to_unit_energy(V.T @ M @ V)
        starts.append(system.projected(2 * M @ V, V))
    with suppress(*BREAKDOWNS):
        starts.append(balanced.in_basis(_to_unit_energy(_energy(balanced))))
    return starts


def _to_unit_energy(M: np.ndarray) -> np.ndarray:
    """Return T with Tᵀ M T = I / 2."""
    return spla.solve_triangular(np.linalg.cholesky(2 * M).T, np.eye(len(M)))


def _passive_minimum(gramians: PassiveGramians, r: int) -> Outcome:
    _check_passive(gramians)
    balanced = _balanced(gramians, r)
    goal = max(_REFERENCE_SHARE * min(gramians.distance_or_inf(balanced).relative, 1), LEFT_OVER)
    reference = _balanced(gramians, _lowest_balanced(gramians, goal, r))
    if not gramians.distance_or_inf(reference).relative <= goal:
        reference = gramians.system
    *ports, energy = gramians.of(reference).response.shares
    fit = PassiveFit(reference, gramians.interval, gramians.weights,
                     math.sqrt(np.dot(gramians.weights, [sum(ports), energy])))
    if not (starts := _starts(gramians, balanced)):
        raise ValueError(f'Fewer than {balanced.order} states of the responses have an energy. Choose a lower order.')
    minimum, gains, converged = fit.minimized([fit.nearest(rom, goal) for rom in starts])
    candidates = map(fit.system, (minimum, *map(fit.nearest, starts)))
    rom = min(candidates, key=lambda candidate: gramians.distance_or_inf(candidate).relative)
    coefficients, R = gramians.weighted[0].regression(rom)
    V, M = coefficients @ np.linalg.pinv(R.T), _energy(gramians.system)
    projection = gramians.projection(M @ V @ np.linalg.pinv(V.T @ M @ V), V, rom)
    notes = balanced_truncation(gramians.weighted[0], r).notes
    reason = 'the error has ceased to fall' if converged else f'the error still fell after {MOST_ROUNDS} rounds'
    return Outcome(projection, gramians, gramians.distance_or_inf(rom), reason, converged, gains, orthonormal=False,
                   notes=notes)
