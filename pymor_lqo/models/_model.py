"""The linear model with quadratic outputs."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import scipy.sparse as sps
from numpy.typing import ArrayLike
from pymor.models.interface import Model
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import IdentityOperator, ZeroOperator
from pymor.operators.interface import Operator
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.compression._input_count import check_model_inputs
from pymor_lqo.core import _pickling
from pymor_lqo.core._checks import Matrix, MatrixLike, as_array, check_choice, dense, symmetric_part
from pymor_lqo.core._intervals import BandLike, IntervalLike, as_domain
from pymor_lqo.core._limits import check_dense_size
from pymor_lqo.core._operators import matrix_of
from pymor_lqo.core._parameters import MuLike, parse_mu
from pymor_lqo.core._runtime import warn
from pymor_lqo.core._threads import one_blas_thread
from pymor_lqo.core._validity import Validity
from pymor_lqo.files._saving import FilePath
from pymor_lqo.gramians import _norms
from pymor_lqo.gramians._strategy import Strategy, excitation_on
from pymor_lqo.models import (
    _combinations,
    _construction,
    _instationary,
    _steady_responses,
    _storage,
    _time_responses,
)
from pymor_lqo.models._certificate import certificate_from, certificate_text
from pymor_lqo.models._conversion import checked_workspaces, has_linear_feedthrough, system_of, terms_of
from pymor_lqo.models._form_arguments import checked_forms, split_outputs, warn_of_dirichlet_rows
from pymor_lqo.models._report import Report
from pymor_lqo.models._steady_responses import spectrum_for
from pymor_lqo.models._stored_terms import with_terms
from pymor_lqo.models._weights import Weights
from pymor_lqo.responses.export._dynamics import Dynamics, tunable_parameters
from pymor_lqo.responses.export._fmu import names_for, save_fmu
from pymor_lqo.responses.frequency._harmonic import HarmonicResponse
from pymor_lqo.responses.time._discrete import DiscreteModel
from pymor_lqo.responses.time._inputs import InputLike
from pymor_lqo.systems._all_poles import poles_of
from pymor_lqo.systems._given import initial_state, without_initial_state
from pymor_lqo.systems._needs import Needs, Roughness

_FORMATS = ('dense', 'bsr', 'coo', 'csc', 'csr', 'dia', 'dok', 'lil')
_INSTEAD = {  # An `LTIModel` has these, and they would drop M unnoticed.
    'transfer_function': '. Call eval_tf(s) and eval_quadratic_tf(s1, s2), or harmonic_resp for a sweep.',
    'to_lti': '. Its linear part, without the quadratic outputs, is model.lti.',
    'to_discrete': '. Call discretize(dt), which keeps the quadratic outputs.',
    **{name: f'. Call h2_norm, or harmonic_resp for the peak of a curve. model.lti.{name} is for the linear part alone.'
       for name in ('hinf_norm', 'linf_norm', 'l2_norm', 'hankel_norm')},
}


class LQOModel(Model):
    """A continuous-time linear model with quadratic outputs,

        E x' = A x + B u,    yᵢ = (C x + D u)ᵢ + xᵀ Mᵢ x,    i = 1, …, p.

    It is no `LTIModel`, so that pyMOR's reductors and norms cannot drop M unnoticed. Only the symmetric part of each Mᵢ
    counts. In norms, Gramians and reductions, a nonzero initial state x₀ counts as one more column E x₀ of B.
    E may be singular, if the model has index 1 or 2 and is given by matrices.

    Parameters
    ----------
    lti
        The linear part: an `LTIModel`, or a model with `to_lti()`. An `InstationaryModel` may bring quadratic outputs.
    M
        One matrix or `Operator`, or one for each output, with `None` for an output that is purely linear.
    name
        The name of the model.
    products
        Inner products of the states by name, as on pyMOR's models. The default is those of `lti`.

    Attributes
    ----------
    lti
        The linear part, as an `LTIModel`.
    M
        A tuple with one `Operator` for each output. With a field, it is a sequence that makes them on demand.
    A, B, C, D, E, T, initial_data, time_stepper, num_values, order, dim_input, dim_output
        Those of `lti`.

    References
    ----------
    Zulfiqar, Xiao, Song, Uddin and Sreeram, arXiv:2408.05965, Equation (1).
    """

    __array_ufunc__ = None  # With this, NumPy's numbers leave `c * model` to the model.
    _report: Report | None = None

    def __init__(self, lti: Model, M: MatrixLike = None, name: str | None = None, *,
                 products: Mapping[str, Operator] | None = None) -> None:
        if isinstance(lti, LQOModel):
            raise TypeError('The model has quadratic outputs already. To replace them, use model.with_(M=…).')
        products = getattr(lti, 'products', None) if products is None else products
        lti, own = _instationary.split_quadratic_outputs(lti)
        lti = _construction.as_lti(lti)
        forms = [None] * max(lti.dim_output, 1) if M is None else split_outputs(M)
        if lti.dim_output == 0:
            lti = _construction.with_outputs(lti, len(forms))
        self._forms = checked_forms(forms, lti)
        if own:
            self._forms = checked_forms([given + op for given, op in zip(self._forms, own, strict=True)], lti)
        self.lti, self.M = lti, self._forms.for_users()
        warn_of_dirichlet_rows(lti, self._forms.held_operators())
        self._workspaces = checked_workspaces(lti, self._forms)
        self.parameters_own = (self._workspaces.unfolded if self._workspaces.load else self._workspaces).parameters
        products = {key: op for key, op in (products or {}).items() if op.source == lti.solution_space}
        super().__init__(dim_input=lti.dim_input, products=products, visualizer=lti.visualizer,
                         name=name or (None if lti.name == type(lti).__name__ else lti.name))
        if self._workspaces.load:
            self.parameters_internal = {'input': lti.dim_input, 't': 1}
        self.A, self.B, self.C, self.D, self.E, self.T = lti.A, lti.B, lti.C, lti.D, lti.E, lti.T
        self.initial_data, self.time_stepper, self.num_values = lti.initial_data, lti.time_stepper, lti.num_values
        self.solution_space, self.dim_output = lti.solution_space, lti.dim_output

    @property
    def report(self) -> Report | None:
        """The :class:`Report` of a reduced model, and `None` for any other, also for one from `with_` or a sum."""
        return self._report

    def _certify(self, report: Report | None, validity: Validity) -> None:
        """Make a new model a reduced one."""
        self._report, self._workspaces.validity = report, validity

    if not TYPE_CHECKING:
        def __getattr__(self, name: str) -> NoReturn:
            raise AttributeError(f"'LQOModel' object has no attribute {name!r}{_INSTEAD.get(name, '')}")

    @classmethod
    def from_lti(cls, lti: Model, M: MatrixLike = None) -> 'LQOModel':
        """Add the terms xᵀ Mᵢ x to the outputs of an `LTIModel`, or of a model with `to_lti()`."""
        return cls(lti, M)

    @classmethod
    def from_matrices(cls, A: MatrixLike, B: MatrixLike, C: MatrixLike, M: MatrixLike, D: MatrixLike = None,
                      E: MatrixLike = None, **lti_options: object) -> 'LQOModel':
        """Make a model from dense or sparse matrices, which are copied and cast to float64.

        `C` may be `None`. `M` is one matrix, or one for each output. The options are those of
        `LTIModel.from_matrices`; with `T`, the default time stepper is `ExponentialTimeStepper(1000)`.
        """
        if _construction.is_absent(C) and M is None:
            raise ValueError('Both C and M are None, so the model has no output. Give at least one of them.')
        return cls(_construction.lti_from_matrices(A, B, C, D, E, len(split_outputs(M)), lti_options), M)

    @classmethod
    def from_mat_file(cls, file_name: FilePath, M: MatrixLike = None, names: Mapping[str, str] | None = None,
                      **lti_options: object) -> 'LQOModel':
        """Load a model from a MATLAB or Octave file with A, B, M and, optionally, C, D and E, in either case.

        They may be variables, or the fields of one struct.

        Parameters
        ----------
        file_name
            The file. A file in HDF5, as of version 7.3, needs h5py.
        M
            Quadratic outputs, in place of those in the file.
        names
            Other names for the variables, such as `{'C': 'Clin', 'M': 'Mquad'}` or `{'A': 'sys.A'}`. `'T'` and
            `'initial_data'` work too.
        lti_options
            As for `from_matrices`. They override what the file says.
        """
        arguments, terms, certificate = _storage.load_mat(file_name, M, names, lti_options)
        if terms is None:
            model = cls.from_matrices(**arguments)
        else:
            forms = split_outputs(arguments.pop('M'))
            A, B, C, D, E = (arguments.pop(name, None) for name in 'ABCDE')
            lti = _construction.lti_from_matrices(A, B, C, D, E, len(forms), arguments)
            model = cls(*with_terms(lti, checked_forms(forms, lti), terms, {*lti_options, *'M' * (M is not None)}))
        if certificate is not None:
            model.__setstate__({'certificate': certificate})
        return model

    @classmethod
    def from_files(cls, A_file: FilePath, B_file: FilePath, C_file: FilePath | None,
                   M_file: FilePath | Sequence[FilePath | None] | None, D_file: FilePath | None = None,
                   E_file: FilePath | None = None, *, initial_data_file: FilePath | None = None,
                   decimal: str | None = None, **lti_options: object) -> 'LQOModel':
        """Load a model from one file for each matrix, in any format that :func:`read_matrix` reads.

        `M_file` is one file, or one for each output. `decimal` is `'.'` or `','`, for text where that is ambiguous.
        """
        files = {'A': A_file, 'B': B_file, 'C': C_file, 'D': D_file, 'E': E_file, 'initial_data': initial_data_file}
        return cls.from_matrices(**{**_storage.load_files(files, M_file, decimal), **lti_options})

    def to_matrices(self, format: str | None = None, mu: MuLike = None) -> tuple[Matrix, ...]:
        """Return `(A, B, C, M, D, E)`. `M` is a tuple; `D` is `None` if absent, and `E` if it is the identity.

        `format` is `'dense'`, the name of a SciPy sparse format, or `None` to keep each matrix as it is.
        """
        if format is not None:
            check_choice(format, 'format', _FORMATS)
        mu = self._workspaces.parsed(mu)
        A, B, C, D, E = _storage.linear_matrices(self.lti, mu)
        M = [symmetric_part(matrix_of(op.assemble(mu), 'M')).copy() for op in self.M]
        M = [dense(X) if isinstance(op, ZeroOperator) and not sps.issparse(A) else X
             for X, op in zip(M, self.M, strict=True)]

        def converted(X: Matrix) -> Matrix:
            if X is None or format is None:
                return X
            if format == 'dense' and sps.issparse(X):
                check_dense_size(X.shape[0], X.shape[1], 'A sparse matrix of the model', 'Choose a sparse format.')
            return dense(X) if format == 'dense' else sps.coo_array(X).asformat(format)

        return converted(A), converted(B), converted(C), tuple(map(converted, M)), converted(D), converted(E)

    def to_mat_file(self, file_name: FilePath, mu: MuLike = None) -> None:
        """Save the matrices, T, the time stepper, the initial state and the report. A failure leaves an old file whole.

        Without `mu`, the model keeps its parameters. These must enter affinely, through pyMOR's projections,
        expressions, products and sums. With `mu`, the model is saved at that value.
        """
        model = self._workspaces
        values = Mu() if mu is None else (model.unfolded if model.load_at(mu) else model).parsed(mu)
        _storage.save_mat(file_name, model, self.name, values, self._certificate)

    def to_files(self, A_file: FilePath, B_file: FilePath, C_file: FilePath | None,
                 M_file: FilePath | Sequence[FilePath | None] | None, D_file: FilePath | None = None,
                 E_file: FilePath | None = None, mu: MuLike = None, *,
                 initial_data_file: FilePath | None = None) -> None:
        """Save each matrix in the format that its file name asks for. Only a zero matrix may go without a file."""
        files = {'A': A_file, 'B': B_file, 'C': C_file, 'D': D_file, 'E': E_file, 'initial_data': initial_data_file}
        A, B, C, M, D, E = self.to_matrices(mu=mu)
        x0 = initial_state(self.lti, parse_mu(self._workspaces, mu))
        matrices = {'A': A, 'B': B, 'C': C, 'D': D, 'E': E, 'initial_data': None if x0 is None else x0.to_numpy()}
        _storage.save_files(files, M_file, matrices, M)

    def with_(self, new_type: type | None = None, **changes: object) -> 'LQOModel':
        """Return a changed copy. Besides `lti`, `M` and `name`, it takes the arguments of `LTIModel`, such as `T`."""
        own = {key: changes.pop(key) for key in self._init_arguments if key in changes}
        if changes:
            own['lti'] = _construction.changed_lti(_construction.as_lti(own.get('lti', self.lti)), changes)
        changed: LQOModel = super().with_(new_type, **own)
        return changed

    def __reduce__(self) -> tuple[object, ...]:
        return *_pickling.reduction(self), self._certificate and {'certificate': self._certificate}

    @property
    def _certificate(self) -> str | None:
        return certificate_text(self._report, self._workspaces.validity) if self._report else None

    def __setstate__(self, state: dict[str, str]) -> None:
        self._certify(*certificate_from(state['certificate'], self._workspaces.parameters, self.dim_input))

    def poles(self, mu: MuLike = None) -> np.ndarray:
        """Return the finite eigenvalues of (A, E), from dense matrices. Each is accurate against its own size."""
        check_dense_size(self.order, self.order, 'To find all poles, A', 'Use pymor.algorithms.eigs for a few of them.')
        with one_blas_thread():
            terms = self._workspaces.at(self._workspaces.parsed(mu)).terms()
            return np.concatenate([poles_of(without_initial_state(term.given)) for term in terms])

    def free_memory(self) -> None:
        """Drop the factorizations that the model keeps from its latest simulation or reduction for the next one."""
        self._workspaces.free()

    def _mu_for(self, mu: MuLike, strategy: str) -> Mu:
        """Parse `mu`, and refuse too many inputs for the Gramians at once."""
        check_model_inputs(self.lti, parsed := self._workspaces.parsed(mu), strategy)
        return parsed

    def h2_norm(self, mu: MuLike = None, *, interval: IntervalLike = None, strategy: str = 'auto',
                weights: Weights | None = None, band: BandLike = None) -> float:
        """Return the H2 norm on an interval, by default [0, ∞), with the given :class:`Weights`. D does not count.

        With h₁(t) = C x(t), h₂ᵢ(s, t) = x(s)ᵀ Mᵢ x(t) and x(t) = e^{E⁻¹At} E⁻¹B,

            ‖H‖² = ∫ ‖h₁(t)‖² dt + Σ ∬ ‖h₂ᵢ(s, t)‖² ds dt.

        The norm of `fom - rom` is accurate down to about 1e-11 of that of `fom`. See Zulfiqar et al., Definition 3.1.
        With `band=(w1, w2)` in rad/s in place of the interval, it is the norm of :class:`FLBTReductor`.
        """
        mu, span = self._mu_for(mu, strategy), as_domain(interval, band)
        terms = terms_of(self._workspaces, mu, span, weights)
        result = _norms.norm(terms, span, strategy)
        if has_linear_feedthrough(terms):
            warn('D is not zero, or states that are algebraic, or a million times faster than all others, pass the '
                 'input on like a D. The H2 norm leaves that out, since it would be infinite or huge otherwise.')
        return result

    def hsv(self, mu: MuLike = None, *, interval: IntervalLike = None, strategy: str = 'auto',
            weights: Weights | None = None, band: BandLike = None) -> np.ndarray:
        """Return the Hankel singular values √λ(P Eᵀ Q E) on an interval or a band, but for those lost in rounding."""
        mu, span = self._mu_for(mu, strategy), as_domain(interval, band)
        return _norms.singular_values(system_of(self._workspaces, mu, span, weights), span, strategy)

    def gramian(self, typ: str, mu: MuLike = None, *, interval: IntervalLike = None, strategy: str = 'auto',
                weights: Weights | None = None, band: BandLike = None) -> VectorArray | np.ndarray:
        """Return the controllability Gramian P or the observability Gramian Q = Y + Z on an interval or a band.

        `typ` is `'c_lr'` or `'o_lr'` for a low-rank factor as a `VectorArray`, or `'c_dense'` or `'o_dense'` for a
        NumPy array. :class:`TLBTReductor` and :class:`FLBTReductor` give the formulas; E enters as it does in pyMOR.
        """
        check_choice(typ, 'Gramian type', ('c_lr', 'o_lr', 'c_dense', 'o_dense'))
        if typ.endswith('dense'):
            check_dense_size(self.order, self.order, 'The Gramian', f"Use '{typ[0]}_lr' for a low-rank factor.")
        span, observability = as_domain(interval, band), typ.startswith('o')
        system = system_of(self._workspaces, self._mu_for(mu, strategy), span, weights,
                           Needs.on(span)._replace(keep_idle=observability, roughness=Roughness.STATE))
        Z = Strategy(system, excitation_on(span), strategy).factor(observability)
        return Z if typ.endswith('lr') else Z.to_numpy() @ Z.to_numpy().T

    def simulate(self, times: ArrayLike, input: InputLike = None, *, mu: MuLike = None) -> np.ndarray:
        """Return the outputs at the given times, one row for each output, from the initial state at t = 0.

        They are within 1e-6 of the largest output, or there is a warning. Neither T nor the time stepper is used.

        Parameters
        ----------
        times
            Increasing times, none below 0. They need not be evenly spaced.
        input
            What `output` takes, or samples at `times`: one row for each input, or a 1-D array for one input. Samples
            are joined by straight lines, and the first holds from t = 0. A batch of shape (runs, inputs, times) gives
            outputs of shape (runs, outputs, times). A right side that follows the time needs none.
        mu
            Parameter values. They may depend on time.
        """
        return _time_responses.simulate(self._workspaces, times, input, mu)

    def eval_tf(self, s: complex, *, mu: MuLike = None) -> np.ndarray:
        """Return the linear transfer function H₁(s) = C X(s) + D, of shape p×m, with X(s) = (sE − A)⁻¹ B."""
        return _steady_responses.linear_tf(self._workspaces, s, mu)

    def eval_quadratic_tf(self, s1: complex, s2: complex, *, mu: MuLike = None) -> np.ndarray:
        """Return the quadratic transfer function H₂ᵢ(s₁, s₂) = X(s₁)ᵀ Mᵢ X(s₂), of shape p×m×m.

        X is that of :meth:`eval_tf`, and nothing is conjugated. Each point takes one factorization.
        """
        first, second = _steady_responses.as_point(s1, 's1'), _steady_responses.as_point(s2, 's2')
        return _steady_responses.quadratic_tf(self._workspaces, [first], [second], mu)[:, 0, :, 0]

    def harmonic_resp(self, w: ArrayLike, amplitude: ArrayLike, *, mu: MuLike = None,
                      Hz: bool = False) -> HarmonicResponse:
        """Return the steady response to u = Re(`amplitude` · e^{iwt}), as the named tuple `(mean, first, second)`.

            y(t) = mean + Re(first · e^{iwt}) + Re(second · e^{2iwt})

        `w` is one angular frequency, or a sequence of them. `amplitude` has one number, which may be complex, for each
        input. Each field has one entry for each output, or for a sequence one row. At w = 0, all of y is in `mean`.
        With `Hz=True`, `w` is in Hz.
        """
        return _steady_responses.harmonic(self._workspaces, w, amplitude, mu, Hz)

    def random_resp(self, w: ArrayLike, psd: ArrayLike, *, mu: MuLike = None, Hz: bool = False,
                    coherency: object = None) -> np.ndarray:
        """Return the mean of each output under stationary random inputs with zero mean.

        The linear part of an output has the mean 0. For RMS levels, see :meth:`rms`.

        Parameters
        ----------
        w
            The break points of the spectrum, as increasing angular frequencies.
        psd
            The one-sided spectral density per rad/s there, so that E[u²] = ∫ psd dw, with one row for each input. It
            runs straight between the break points on log-log axes, and is zero outside them. From w = 0 it runs
            straight on linear axes, so an estimate by Welch's method can be given as it is.
        mu
            Parameter values.
        Hz
            Whether the frequencies are in Hz, and the density per Hz.
        coherency
            The γ of the cross spectra E[Uᵢ conj(Uⱼ)] = γᵢⱼ √(psdᵢ psdⱼ): an m×m matrix; one for each break point on a
            last axis, with straight lines between them; or a function of the frequency that returns one. By default,
            the inputs are independent.
        """
        return _steady_responses.means(self._workspaces, spectrum_for(self._workspaces, w, psd, Hz, coherency), mu)

    def rms(self, w: ArrayLike, psd: ArrayLike, *, mu: MuLike = None, Hz: bool = False,
            coherency: object = None) -> np.ndarray:
        """Return the RMS level of each output under the random inputs of :meth:`random_resp`.

        For a linear output that is √E[y²]. A quadratic output is a square already, so for it that is √E[y].
        """
        return _steady_responses.rms(self._workspaces, spectrum_for(self._workspaces, w, psd, Hz, coherency), mu)

    def output_psd(self, at: ArrayLike, w: ArrayLike, psd: ArrayLike, *, mu: MuLike = None, Hz: bool = False,
                   coherency: object = None) -> np.ndarray:
        """Return the density whose integral is the square of :meth:`rms`, with a row for each output.

        It has a column for each of the frequencies `at`. For a linear output, it is the spectral density. For the
        square of a von Mises stress, it is that of the equivalent stress of Preumont and Piéfort. The other arguments
        are those of :meth:`random_resp`.
        """
        spectrum = spectrum_for(self._workspaces, w, psd, Hz, coherency)
        return _steady_responses.output_densities(self._workspaces, at, spectrum, mu, Hz)

    def covariance(self, w: ArrayLike, psd: ArrayLike, *, mu: MuLike = None, Hz: bool = False,
                   coherency: object = None) -> VectorArray:
        """Return a few states L with E[x xᵀ] = L Lᵀ under the random inputs of :meth:`random_resp`, the largest first.

        Any linear quantity S x, such as a stress from a finite element code, then has the variance Σₖ (S Lₖ)².
        """
        return _steady_responses.covariance(self._workspaces, spectrum_for(self._workspaces, w, psd, Hz, coherency), mu)

    def discretize(self, dt: float, *, mu: MuLike = None) -> DiscreteModel:
        """Return the model in discrete time, for a control loop. It is exact for inputs that are held over a step.

        Parameters
        ----------
        dt
            The length of a step.
        mu
            Parameter values.

        Returns
        -------
        discrete
            Its `step(u)` returns the outputs at the present state and then advances. Its `state` starts as the
            model's initial state, and can be read and set. Its arrays `A`, `B`, `C`, `D`, `M`, `N` and `R` give
            x ← A x + B u and yᵢ = (C x + D u)ᵢ + xᵀ M[i] x + xᵀ N[i] u + uᵀ R[i] u.
        """
        return _time_responses.discretize(self._workspaces, dt, mu)

    def to_fmu(self, file_name: FilePath, dt: float, *, inputs: Sequence[str] | None = None,
               outputs: Sequence[str] | None = None, mu: MuLike = None) -> None:
        """Save the model as an FMI 2.0 co-simulation unit. A failure leaves an older file whole.

        The unit takes any step, which is exact for inputs that are held over it. It has its C sources, and a binary for
        this platform if there is a C compiler. Among the sources, one C99 file and its header, named after the unit,
        have the model of :meth:`discretize`, and need nothing else.

        Parameters
        ----------
        file_name
            The file, such as `'bracket.fmu'`.
        dt
            The default step of the unit, and the step of that C file.
        inputs, outputs
            One name for each. The defaults are `u` and `y`, with numbers from 0 where there are several.
        mu
            Parameter values. Without them, the parameters become tunable variables. Each has the range that the model
            was reduced for, and starts in its middle, or else at 1. The C file is for those start values.
        """
        model = self._workspaces
        parameters = tunable_parameters(model) if mu is None and 't' not in model.parameters else []
        mu = model.parsed([parameter.start for parameter in parameters] if parameters else mu)
        discrete = self.discretize(dt, mu=mu)
        names = names_for(file_name, self.name, inputs, outputs, discrete, parameters)
        dynamics = Dynamics.of_terms(model) if parameters else Dynamics.at_one_value(model.at(mu), discrete.dt)
        if parameters:
            dynamics.check(discrete, mu)
        if (poles := self.poles(mu)).real.max() > 0:
            warn(f'The model is unstable, with a pole at {poles[poles.real.argmax()]:.4g}, so the outputs of the unit '
                 'will grow without bound. Reduce with stable=True.')
        save_fmu(file_name, discrete, dynamics, names, parameters)

    def compute(self, data: dict[str, object] | None = None, *, mu: MuLike = None, input: InputLike = None,
                **quantities: bool) -> dict[str, Any]:
        """Compute as `Model.compute` does. Here, and so in `solve` and `output`, `input` may be a callable of t."""
        wanted = {name for name, value in quantities.items() if value} - {'solution', 'output'}
        if wanted:
            raise ValueError(f"An LQOModel cannot compute {', '.join(sorted(wanted))}. Ask for solution or output.")
        return super().compute(data, mu=_time_responses.with_input(self._workspaces, mu, input), **quantities)

    def _compute(self, quantities: set[str], data: dict[str, object], mu: Mu) -> None:
        _, outputs, states = _time_responses.on_time_grid(self._workspaces, mu, keep_states='solution' in quantities)
        results = {'solution': states, 'output': outputs}
        data.update({name: results[name] for name in quantities})

    def impulse_resp(self, mu: MuLike = None, return_solution: bool = False) -> _time_responses.OutputsAndStates:
        """Return the outputs from x(0) = E⁻¹B eⱼ, indexed by output, time and input j, and optionally the states."""
        return _time_responses.to_each_input(self._workspaces, mu, return_solution, impulse=True)

    def step_resp(self, mu: MuLike = None, return_solution: bool = False) -> _time_responses.OutputsAndStates:
        """Return the outputs for u = eⱼ, indexed by output, time and input j, and optionally the states."""
        return _time_responses.to_each_input(self._workspaces, mu, return_solution, impulse=False)

    def __neg__(self) -> 'LQOModel':
        return self.__rmul__(-1)

    def __rmul__(self, factor: object) -> 'LQOModel':
        """The model with its outputs times a number."""
        if not isinstance(factor, Real):
            return NotImplemented
        return LQOModel(*_combinations.scaled(as_array(factor, 'The factor').item(), self.lti, self._forms),
                        products=self.products)

    def __mul__(self, other: object) -> 'LQOModel':
        """The model driven by the outputs of an `LTIModel`, such as a shaping filter, whose states come last."""
        if isinstance(other, Real):
            raise TypeError('model * c could scale the inputs or the outputs. Write c * model for the outputs.')
        if not isinstance(other, LTIModel):
            return NotImplemented
        return LQOModel(*_combinations.series(self.lti, self._forms, _construction.as_lti(other)))

    def __add__(self, other: object) -> 'LQOModel':
        other = LQOModel(other, None) if isinstance(other, LTIModel) else other
        if not isinstance(other, LQOModel):
            return NotImplemented
        total = LQOModel(*_combinations.total((self.lti, self._forms), (other.lti, other._forms)))
        total._workspaces.of_terms = self._workspaces, other._workspaces
        return total

    def __sub__(self, other: object) -> 'LQOModel':
        return self + -other if isinstance(other, LQOModel | LTIModel) else NotImplemented

    __radd__ = __add__

    def __rsub__(self, other: object) -> 'LQOModel':
        difference: LQOModel = -self + other
        return difference

    def __repr__(self) -> str:
        fields = {'order': self.order, 'inputs': self.dim_input, 'outputs': self.dim_output, 'T': self.T,
                  'parameters': dict(self.parameters) or None}
        return f"LQOModel({', '.join(f'{key}={value}' for key, value in fields.items() if value is not None)})"

    def __str__(self) -> str:
        quadratic = self._forms.quadratic_count
        rows = {'order': self.order, 'inputs': self.dim_input, 'outputs': f'{self.dim_output} ({quadratic} quadratic)',
                'E': 'identity' if isinstance(self.E, IdentityOperator) else 'given', 'final time': self.T,
                'parameters': self.parameters or None}
        return '\n'.join([self.name, *(f'    {key:<12}{value}' for key, value in rows.items() if value is not None)])


def check_model(model: object, name: str) -> None:
    if not isinstance(model, LQOModel):
        raise TypeError(f'{name} must be an LQOModel, but is {type(model).__name__}. Give it a quadratic output with '
                        'LQOModel.from_lti(model, M), with M=None for purely linear outputs.')
