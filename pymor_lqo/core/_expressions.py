"""Parameter functionals as data: trees of numbers, parameters, arithmetic and a short list of functions.

Text is read into a tree by `ast`, and never evaluated. A tree can be stored, evaluated on arrays, and written as C.
"""

import ast
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import TypeAlias

import numpy as np
from pymor.parameters import functionals
from pymor.parameters.base import Mu, Parameters

from pymor_lqo.core._parameters import Coefficient, FixedParameters

_MOST_CHARACTERS, _MOST_DEPTH = 20_000, 100  # These limits keep a damaged file from taking time or the stack.
_SYMBOLS = {ast.Add: '+', ast.Sub: '-', ast.Mult: '*', ast.Div: '/', ast.Pow: 'power', ast.Mod: 'mod',
            ast.Lt: '<', ast.LtE: '<=', ast.Gt: '>', ast.GtE: '>='}
INFIX = {'+': np.add, '-': np.subtract, '*': np.multiply, '/': np.divide, '<': np.less, '<=': np.less_equal,
         '>': np.greater, '>=': np.greater_equal}
_UNARY = ('sin', 'cos', 'tan', 'arcsin', 'arccos', 'arctan', 'sinh', 'cosh', 'tanh', 'arcsinh', 'arccosh', 'arctanh',
          'exp', 'exp2', 'log', 'log2', 'log10', 'sqrt', 'abs', 'sign')
_BINARY = 'power', 'mod', 'minimum', 'maximum'
_REDUCTIONS = {'sum': '+', 'prod': '*', 'min': 'minimum', 'max': 'maximum'}


@dataclass(frozen=True)
class Entry:
    """One number of a parameter."""

    name: str
    index: int


@dataclass(frozen=True)
class Operation:
    """One of `INFIX`, or a function by its name in NumPy."""

    name: str
    arguments: tuple['Tree', ...]


Tree: TypeAlias = float | Entry | Operation


class NoTreeError(ValueError):
    """A functional or a text is none of the expressions that a tree can hold."""


class TreeFunctional(functionals.ParameterFunctional):
    """A functional that was read from a file."""

    def __init__(self, tree: Tree, sizes: Mapping[str, int], name: str | None = None) -> None:
        self.tree, self.sizes, self.name, self.parameters_own = tree, sizes, name, sizes

    def evaluate(self, mu: Mu | None = None) -> float:
        return float(value_of(self.tree, mu or {}))

    def __reduce__(self) -> tuple[type, tuple[Tree, dict[str, int]]]:
        return TreeFunctional, (self.tree, dict(self.parameters))


def value_of(tree: Tree, values: Mapping[str, np.ndarray]) -> np.ndarray:
    """Evaluate the tree. The first axis of each parameter counts its entries."""
    if isinstance(tree, Operation):
        function = INFIX.get(tree.name) or getattr(np, tree.name)
        return 1.0 * function(*(value_of(argument, values) for argument in tree.arguments))
    return np.asarray(values[tree.name][tree.index] if isinstance(tree, Entry) else tree, float)


def entries_of(parameters: Mapping[str, int]) -> list[Entry]:
    return [Entry(name, index) for name, size in parameters.items() for index in range(size)]


def names_in(tree: Tree) -> set[str]:
    if isinstance(tree, Operation):
        return set().union(*map(names_in, tree.arguments))
    return {tree.name} if isinstance(tree, Entry) else set()


def text_of(tree: Tree, entries: Sequence[Entry], function_names: Mapping[str, str] | None = None) -> str:
    """Write the tree in the syntax that Python and C share, with `mu[k]` for the k-th of the `entries`."""
    if not isinstance(tree, Operation):
        return f'mu[{entries.index(tree)}]' if isinstance(tree, Entry) else repr(tree)
    arguments = [text_of(argument, entries, function_names) for argument in tree.arguments]
    if name := (function_names or {}).get(tree.name, None if tree.name in INFIX else tree.name):
        return f"{name}({', '.join(arguments)})"
    return f"({f' {tree.name} '.join(arguments)})"


def tree_of(factor: Coefficient, fixed: Mapping[str, np.ndarray] | None = None) -> Tree:
    """Return the tree of one of pyMOR's functionals, with numbers for the `fixed` parameters."""
    fixed, kind = fixed or {}, type(factor)
    functional: functionals.ParameterFunctional = factor
    if not hasattr(factor, 'evaluate'):
        return _number(factor)
    if kind is functionals.ConstantParameterFunctional:
        return _number(functional.constant_value)
    if kind is functionals.ConjugateParameterFunctional:
        return tree_of(functional.functional, fixed)
    if kind is FixedParameters:
        return tree_of(functional.functional, {**fixed, **functional.mu})
    if kind is functionals.ProductParameterFunctional:
        return _folded('*', [tree_of(part, fixed) for part in functional.factors])
    if kind is functionals.LincombParameterFunctional:
        terms = zip(functional.coefficients, functional.functionals, strict=True)
        return _folded('+', [Operation('*', (tree_of(c, fixed), tree_of(f, fixed))) for c, f in terms])
    variables: dict[str, Sequence[Tree]] = {
        name: list(map(_number, fixed[name])) if name in fixed else entries_of({name: size})
        for name, size in functional.parameters.items()}
    if kind is functionals.ProjectionParameterFunctional:
        return variables[functional.parameter][functional.index]
    if kind is TreeFunctional:
        flat = [entry for entries in variables.values() for entry in entries]
        return parsed(text_of(functional.tree, entries_of(functional.parameters)), {'mu': flat})
    if kind is functionals.ExpressionParameterFunctional and isinstance(functional.expression, str):
        return parsed(functional.expression, variables)
    raise NoTreeError(f'{functional.name} runs Python code of its own')


def functional_of(tree: Tree, parameters: Parameters) -> Coefficient:
    used = {name: parameters[name] for name in names_in(tree)}
    return TreeFunctional(tree, used) if used else float(value_of(tree, {}))


def parsed(text: str, variables: Mapping[str, Sequence[Tree]]) -> Tree:
    """Read an expression as pyMOR writes them, in which each variable is a vector."""
    if len(text) > _MOST_CHARACTERS:
        raise NoTreeError(f'an expression has more than {_MOST_CHARACTERS:,} characters')
    try:
        return _read(ast.parse(text.strip(), mode='eval').body, variables, 0).item()
    except NoTreeError:
        raise
    except (SyntaxError, ValueError, TypeError, IndexError, OverflowError, RecursionError, MemoryError):
        raise NoTreeError(f'{text!r:.60} is no expression for one number') from None


def _number(value: object) -> float:
    if not isinstance(value, int | float | np.integer | np.floating) or not math.isfinite(value):
        raise NoTreeError(f'{value!r:.60} is no real, finite number')
    return float(value)


def _folded(name: str, trees: Sequence[Tree]) -> Tree:
    """Join the trees in pairs, so that the depth grows with the logarithm of their number."""
    if not len(trees):
        raise NoTreeError('a vector is empty')
    half = len(trees) // 2
    return Operation(name, (_folded(name, trees[:half]), _folded(name, trees[half:]))) if half else trees[0]


def _each(name: str, *arguments: np.ndarray) -> np.ndarray:
    if np.broadcast(*arguments).size > _MOST_CHARACTERS:
        raise NoTreeError('an expression has too many entries')
    return np.array(np.frompyfunc(lambda *trees: Operation(name, trees), len(arguments), 1)(*arguments), object)


def _read(node: ast.expr, variables: Mapping[str, Sequence[Tree]], depth: int) -> np.ndarray:
    """Return an array of trees."""
    if depth > _MOST_DEPTH:
        raise NoTreeError(f'an expression is nested more than {_MOST_DEPTH} deep')
    read: Callable[[ast.expr], np.ndarray] = partial(_read, variables=variables, depth=depth + 1)
    match node:
        case ast.Constant(value):
            return np.array(_number(value), object)
        case ast.Name(name) if name in variables:
            return np.array(variables[name], object)
        case ast.Name('pi' | 'e' as name):
            return np.array(getattr(math, name), object)
        case ast.List(items):
            return np.stack(list(map(read, items)))
        case ast.Subscript(vector, index):
            return np.array(read(vector)[ast.literal_eval(index)], object)
        case ast.UnaryOp(ast.UAdd(), operand):
            return read(operand)
        case ast.UnaryOp(ast.USub(), ast.Constant(value)):
            return np.array(-_number(value), object)
        case ast.UnaryOp(ast.USub(), operand):
            return _each('*', np.array(-1.0, object), read(operand))
        case ast.BinOp(left, op, right) if type(op) in _SYMBOLS:
            return _each(_SYMBOLS[type(op)], read(left), read(right))
        case ast.Compare(left, ops, others) if all(type(op) in _SYMBOLS for op in ops):
            sides = list(map(read, (left, *others)))
            return reduce(partial(_each, '*'), (_each(_SYMBOLS[type(op)], *sides[k:k + 2]) for k, op in enumerate(ops)))
        case ast.Call(ast.Name(name), arguments, []) if name in {1: _UNARY, 2: _BINARY}.get(len(arguments), ()):
            return _each(name, *map(read, arguments))
        case ast.Call(ast.Name(name), [vector], []) if name in _REDUCTIONS:
            return np.array(_folded(_REDUCTIONS[name], read(vector).ravel().tolist()), object)
        case ast.Call(ast.Name('norm'), [vector], []):
            squares = _each('power', read(vector), np.array(2.0, object))
            return _each('sqrt', np.array(_folded('+', squares.ravel().tolist()), object))
    raise NoTreeError(f'{ast.unparse(node)!r:.60} is none of the known operations')
