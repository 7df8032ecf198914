"""The stiffness and the mass of a structure, with the work on them that its modes and all of its models share."""

from functools import cached_property
from typing import cast

import numpy as np
import scipy.sparse as sps

from pymor_lqo.core._arithmetic import CANCELLED, LEFT_OVER
from pymor_lqo.core._checks import Matrix
from pymor_lqo.linalg.full._exact_products import ExactProduct
from pymor_lqo.linalg.full._factorization import Factorization, Factorizer, ScaledFactors
from pymor_lqo.linalg.full._lu import is_like_regular_mass, least_singular_pair
from pymor_lqo.linalg.full._scaling import power_of_two, scaled, typical_square


class Stiffness:
    """Symmetric CSC matrices M and K. K + `shift` M is regular also for a free structure, whose K is all but so."""

    def __init__(self, M: Matrix, K: Matrix) -> None:
        self.M, self.K, self.factorizer = M, K, Factorizer()
        self.typical_square = typical_square(M, K) or 1.0
        self.shift = LEFT_OVER * self.typical_square
        self._units = power_of_two((K.diagonal() + self.typical_square * M.diagonal() + 1e-300) ** -0.5)

    def __reduce__(self) -> tuple[type, tuple[Matrix, Matrix]]:
        return Stiffness, (self.M, self.K)

    def factorized(self, matrix: Matrix) -> ScaledFactors:
        """Return the factors of a matrix like K, in the ordering of the earlier ones."""
        units = self._units
        return ScaledFactors(Factorization(scaled(sps.csc_array(matrix), units, units), self.factorizer), units, units)

    @cached_property
    def factors(self) -> ScaledFactors:
        """Those of K + `shift` M."""
        return self.factorized(self.K + self.shift * self.M)

    @property
    def is_indefinite(self) -> bool:
        """Whether those factors show a negative eigenvalue. Multipliers would bring one each."""
        return bool(self.K.diagonal().all()) and cast(Factorization, self.factors.unscaled).is_indefinite()

    @cached_property
    def has_regular_mass(self) -> bool:
        return is_like_regular_mass(self.M)

    @cached_property
    def is_regular(self) -> bool:
        """Whether each motion has a stiffness or a mass. An added mass would hide one that has neither."""
        if not self.has_factors and self.has_regular_mass:
            return True
        return least_singular_pair(lambda: self.factors.unscaled, len(self._units))[0] > CANCELLED

    @property
    def has_factors(self) -> bool:
        return 'factors' in vars(self)

    @cached_property
    def _exact(self) -> ExactProduct:
        return ExactProduct(scaled(self.K, self._units, self._units).T)

    def __matmul__(self, X: np.ndarray) -> np.ndarray:
        """K X, with the digits that a smooth X would lose."""
        return (self._exact @ (X / self._units[:, None])) / self._units[:, None]
