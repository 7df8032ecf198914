"""A finite element model that stays distributed: FEniCS and PETSc under pyMOR's MPI layer.

Run it as `mpirun -n 2 python demos/fenics_mpi.py`. pyMOR keeps all ranks but the first in an event loop, so the script
reads like a serial one.
"""

import atexit
import gc
from functools import partial
from pathlib import Path

from common import run
from pymor.models.mpi import mpi_wrap_model
from pymor.operators.block import BlockDiagonalOperator
from pymor.tools import mpi

from pymor_lqo import LQOModel, TLHNOIAReductor


def discretize(cells: int):
    """Heat that drifts through the unit square from its left edge. Each rank builds its own part."""
    import dolfin as df
    from pymor.algorithms.timestepping import ImplicitEulerTimeStepper
    from pymor.bindings.fenics import FenicsMatrixOperator, FenicsVectorSpace
    from pymor.models.iosys import LTIModel
    from pymor.operators.constructions import VectorArrayOperator

    df.set_log_level(df.LogLevel.WARNING)
    V = df.FunctionSpace(df.UnitSquareMesh(cells, cells), 'P', 1)
    u, v = df.TrialFunction(V), df.TestFunction(V)
    left, right = (df.Expression(f'near(x[0], {x})', degree=1) for x in (0, 1))
    A = df.assemble(-(df.inner(df.grad(u), df.grad(v)) + 2 * u.dx(0) * v) * df.dx - u * v * df.ds)
    B, C = (FenicsVectorSpace(V).make_array([df.assemble(edge * v * df.ds)]) for edge in (left, right))
    return LTIModel(FenicsMatrixOperator(A, V, V), VectorArrayOperator(B), VectorArrayOperator(C, adjoint=True),
                    E=FenicsMatrixOperator(df.assemble(u * v * df.dx), V, V), T=0.1,
                    time_stepper=ImplicitEulerTimeStepper(50))


def discretize_bar(cells: int):
    """A steel bar that is clamped at one end, with a force on the other and its deflection there."""
    import dolfin as df
    from pymor.bindings.fenics import FenicsMatrixOperator, FenicsVectorSpace
    from pymor.models.iosys import SecondOrderModel
    from pymor.operators.constructions import VectorArrayOperator

    df.set_log_level(df.LogLevel.WARNING)
    V = df.VectorFunctionSpace(df.BoxMesh(df.Point(0, 0, 0), df.Point(0.5, 0.06, 0.04), cells, 4, 3), 'P', 1)
    u, v = df.TrialFunction(V), df.TestFunction(V)
    clamp = df.DirichletBC(V, df.Constant((0, 0, 0)), 'near(x[0], 0)')
    stress = 1.21e11 * df.div(u) * df.Identity(3) + 1.62e11 * df.sym(df.grad(u))
    mass, stiffness = 7850 * df.inner(u, v) * df.dx, df.inner(stress, df.grad(v)) * df.dx
    load = df.Expression('near(x[0], 0.5)', degree=1) * v[2] * df.ds
    M, D, K = (FenicsMatrixOperator(df.assemble_system(form, load, clamp)[0], V, V)
               for form in (mass, 30 * mass + 3e-6 * stiffness, stiffness))
    B = FenicsVectorSpace(V).make_array([df.assemble(load)])
    return SecondOrderModel(M, D, K, VectorArrayOperator(B * 1e6), VectorArrayOperator(B, adjoint=True))


def as_lqo(model) -> LQOModel:
    """Add the mean-square temperature to the output of the heat, or the energy to that of the bar."""
    if not hasattr(model, 'K'):
        return LQOModel.from_lti(model, M=model.E)
    return LQOModel.from_lti(model, M=BlockDiagonalOperator([0.5 * model.K, 0.5 * model.M])).with_(T=0.02)


def main(*, bar: bool = False, cells: int = 100, order: int = 8,
         save: Path = Path('fenics_reduced.mat')) -> None:
    """Reduce a FEniCS model with TLHNOIA, on any number of MPI ranks, without gathering a full-order vector.

    Parameters
    ----------
    bar
        Whether to take a vibrating bar in place of heat in a square.
    cells
        The cells along each edge of the square, or along the bar.
    order
        The order of the reduced model.
    save
        Where to save the reduced model.
    """
    make = partial(discretize_bar if bar else discretize, cells)
    fom = as_lqo(mpi_wrap_model(make, use_with=True, pickle_local_spaces=False) if mpi.parallel else make())
    reductor = TLHNOIAReductor(fom)
    rom = reductor.reduce(order)
    vectors = reductor.V.blocks[0] if bar else reductor.V
    print(f'{fom.order} states on {mpi.size} ranks, in {type(vectors).__name__}\n{reductor.report}')
    print(f'Norm of the error model: {(fom - rom).h2_norm(interval=fom.T) / fom.h2_norm(interval=fom.T):.4e} relative')
    y, states = fom.output(input=1.0), reductor.reconstruct(rom.solve(input=1.0))
    print(f'Step response: largest relative output error {abs(y - rom.output(input=1.0)).max() / abs(y).max():.1e}, '
          f'final state error {(states[-1] - fom.solve(input=1.0)[-1]).norm()[0] / states[-1].norm()[0]:.1e}')
    rom.to_mat_file(save)
    print(f'Saved {save}')


if __name__ == '__main__':
    # PETSc frees its factors on all ranks together. pyMOR asks for that at the exit, and hangs if the first rank still
    # refers to them, as it does from the cycles in its models.
    atexit.register(gc.collect)
    run(main)
