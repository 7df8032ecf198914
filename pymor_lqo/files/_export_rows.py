"""Which row of an exported matrix belongs to which degree of freedom of which node."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pymor_lqo.files._guards import FileError

_DOFS = 1 << 20  # Arithmetic: a label is node · _DOFS + dof, so that labels sort by node first and fit into 64 bits.


@dataclass(frozen=True)
class ExportRows:
    """The rows of a matrix, with the sorted labels of their nodes and degrees of freedom where its file has such."""

    path: Path
    size: int
    labels: np.ndarray | None = None

    def nodes_and_dofs(self) -> tuple[np.ndarray, np.ndarray] | None:
        return None if self.labels is None else np.divmod(self.labels, _DOFS)

    def rows_of(self, labels: np.ndarray, path: Path) -> np.ndarray:
        """Return the rows of these labels, counted from 1."""
        if self.labels is None:
            raise FileError(f'{path} names nodes and degrees of freedom, but {self.path} does not. Write both with '
                            'the same FORMAT.')
        rows = np.searchsorted(self.labels, labels).clip(max=self.size - 1)
        if (is_unknown := self.labels[rows] != labels).any():
            node, dof = divmod(labels[is_unknown.argmax()], _DOFS)
            raise FileError(f'{path} has degree of freedom {dof} of node {node}, which {self.path} lacks. Give like= '
                            'the stiffness file of the same model.')
        return rows + 1


def labels_of(indices: Sequence[np.ndarray], path: Path) -> np.ndarray:
    nodes, dofs = indices
    is_label = (nodes % 1 == 0) & (np.abs(nodes) < 2.0**40) & (dofs % 1 == 0) & (dofs >= 0) & (dofs < _DOFS)
    if not is_label.all():
        raise FileError(f'In {path}, entry {is_label.argmin() + 1} does not begin with a node and a degree of '
                        'freedom. Name the file .txt if it is a plain table.')
    return nodes.astype(np.int64) * _DOFS + dofs.astype(np.int64)
