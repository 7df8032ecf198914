"""The sizes of the inputs and outputs at each state. Only they show the units of parts that are not coupled."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymor_lqo.core._checks import Matrix
from pymor_lqo.linalg.full._graphs import uncoupled_parts
from pymor_lqo.linalg.full._scaling import power_of_two
from pymor_lqo.linalg.full._transformations import Change
from pymor_lqo.systems._system import System

# Trade-off: scales that spread less, or that lower ‖B‖ ‖C‖ by less, cost too few digits to be worth a change.
HARMLESS_SPREAD = 1e3


class Ports(NamedTuple):
    """How strongly the inputs drive each equation, and the `linear` and `quadratic` outputs see each state."""

    driven: np.ndarray
    linear: np.ndarray
    quadratic: np.ndarray  # These are the square roots of the diagonals of the Mᵢ.

    @classmethod
    def of(cls, system: System) -> 'Ports':
        states, *_ = system.substitution.states
        linear, quadratic = (abs(states).T @ sizes for sizes in system.outputs.sizes)
        return cls(np.abs(np.hstack(system.forces)).sum(axis=1), linear, quadratic)

    def changed(self, change: Change) -> 'Ports':
        tests, states = abs(change.tests).T, abs(change.states).T
        return Ports(tests @ self.driven, states @ self.linear, states @ self.quadratic)


def part_sizes(ports: Ports, parts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the sizes of B and of the outputs in each part. C and the root of M add equal shares to the latter."""
    inputs, linear = (np.sqrt(np.bincount(parts, X**2)) for X in (ports.driven, ports.linear))
    quadratic = np.zeros(len(inputs))
    np.maximum.at(quadratic, parts, ports.quadratic)
    shares = [X / total for X in (linear, quadratic) if (total := inputs @ X)]
    return inputs, sum(shares, 0 * linear) * (inputs @ linear or inputs @ quadratic)


def part_scales(matrices: Sequence[Matrix], ports: Ports) -> np.ndarray | None:
    """Return a scale for each uncoupled part of the system that makes its B and its C alike in size.

    Such scales do not show in A or E at all. `None` if they would gain little.
    """
    parts = uncoupled_parts(*matrices)
    inputs, outputs = part_sizes(ports, parts)
    both = (inputs > 0) & (outputs > 0)
    if not both.any() or np.linalg.norm(inputs) * np.linalg.norm(outputs) <= HARMLESS_SPREAD * (inputs @ outputs):
        return None
    largest = np.sqrt((inputs * outputs).max())
    with np.errstate(all='ignore'):
        scales = np.select([both, inputs > 0, outputs > 0],
                           [np.sqrt(inputs / outputs), inputs / largest, largest / outputs], 1.0)
    return power_of_two(scales)[parts]
