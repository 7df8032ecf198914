"""The units of parts of a system that are not coupled, which only its inputs and outputs show."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse.csgraph import connected_components

from pymor_lqo.core._checks import Matrix
from pymor_lqo.linalg.full._scaling import power_of_two
from pymor_lqo.systems._descriptor import Ports

EVEN = 1e3  # a spread of scales, or a gain in ‖B‖ ‖C‖, that is not worth a change


def part_sizes(ports: Ports, parts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each part, the size of B, and that of the outputs, to which C and the root of M add equal shares."""
    inputs, linear = (np.sqrt(np.bincount(parts, X**2)) for X in (ports.driven, ports.linear))
    quadratic = np.zeros(len(inputs))
    np.maximum.at(quadratic, parts, ports.quadratic)
    shares = [X / total for X in (linear, quadratic) if (total := inputs @ X)]
    return inputs, sum(shares, 0 * linear) * (inputs @ linear or inputs @ quadratic)


def part_scales(matrices: Sequence[Matrix], ports: Ports) -> np.ndarray | None:
    """Where the system falls into parts that are not coupled, a scale for each that makes its B and C alike.

    Such scales do not show in A or E at all. `None` if they would gain little.
    """
    if connected_components(matrices[0], directed=False, return_labels=False) == 1:
        return None
    parts = connected_components(sum(abs(X) for X in matrices), directed=False)[1]
    inputs, outputs = part_sizes(ports, parts)
    both = (inputs > 0) & (outputs > 0)
    if not both.any() or np.linalg.norm(inputs) * np.linalg.norm(outputs) <= EVEN * (inputs @ outputs):
        return None
    largest = np.sqrt((inputs * outputs).max())
    with np.errstate(all='ignore'):
        scales = np.select([both, inputs > 0, outputs > 0],
                           [np.sqrt(inputs / outputs), inputs / largest, largest / outputs], 1.0)
    return np.asarray(power_of_two(scales)[parts])
