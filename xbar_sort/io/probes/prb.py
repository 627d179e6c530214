"""Reading a ``.prb`` probe file without running it.

The file is Python source. Its syntax tree is walked by a small evaluator that knows only the forms that build data.
"""

import ast
import operator
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from xbar_sort.errors import InputError
from xbar_sort.io.reading import read_loose_text
from xbar_sort.textfiles import plain_syntax

_MAX_STEPS = 2_000_000
_MAX_LENGTH = 100_000
_MAX_NUMBER = 1e15

Names = dict[str, Any]


def _range(*bounds: int) -> list[int]:
    """Return a list, as Python 2 did, because older files add ranges together."""
    if len(range(*bounds)) > _MAX_LENGTH:
        raise ValueError("the range is too long")
    return list(range(*bounds))


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("range", "xrange"), _range),
    **{kind.__name__: kind for kind in (list, tuple, dict, int, float, len, abs, min, max, round, sorted)},
    "zip": lambda *columns: list(zip(*columns, strict=False)),
    "enumerate": lambda items, start=0: list(enumerate(items, start)),
    "reversed": lambda items: list(reversed(items)),
}
# Arrays become tuples, on which arithmetic is refused: a list's + and * mean something else.
_NUMPY: dict[str, Callable[..., Any]] = {
    "arange": lambda *bounds: tuple(_range(*bounds)),
    "array": tuple,
    "str_": lambda *parts: "".join(parts),
}
_NUMPY |= dict.fromkeys(("int16", "int32", "int64", "uint16", "uint32", "uint64"), int)
_NUMPY |= dict.fromkeys(("float32", "float64"), float)
_METHODS: dict[type, tuple[str, ...]] = {
    list: ("append", "extend", "remove"),
    dict: ("update", "keys", "values", "items"),
}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Not: operator.not_,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.In: lambda item, items: item in items,
    ast.NotIn: lambda item, items: item not in items,
}


def read_prb(path: Path) -> Names:
    """Return the variables that the file assigns, by name."""
    reader, names = _Reader(), dict[str, Any]()
    try:
        reader.statements(ast.parse(plain_syntax(read_loose_text(path))).body, names)
    except InputError:
        raise
    except (SyntaxError, ValueError, TypeError, LookupError, ArithmeticError, RecursionError) as error:
        line, cause = (error.lineno, error.msg) if isinstance(error, SyntaxError) else (reader.line, error)
        raise InputError(
            f"{path}, line {line}: {cause}; a .prb file is read and never run, so write its channels and "
            "geometry as plain numbers, or save the probe as probeinterface JSON"
        ) from None
    return names


class _Reader:
    """Evaluates literals, arithmetic, loops and comprehensions, within a budget of steps."""

    def __init__(self) -> None:
        self.line, self._steps = 1, 0

    def statements(self, body: list[ast.stmt], names: Names) -> None:
        for node in body:
            self._count(node)
            match node:
                case ast.Assign(targets, value):
                    result = self._value(value, names)
                    for target in targets:
                        self._assign(target, result, names)
                case ast.AugAssign(target, op, value):
                    operands = self._value(target, names), self._value(value, names)
                    self._assign(target, _arithmetic(op, *operands), names)
                case ast.For(target, items, inner, []):
                    for item in list(self._value(items, names)):
                        self._assign(target, item, names)
                        self.statements(inner, names)
                case ast.If(test, inner, otherwise):
                    self.statements(inner if self._value(test, names) else otherwise, names)
                case ast.Expr(value):
                    self._value(value, names)
                case ast.Import() | ast.ImportFrom() | ast.Pass():
                    pass
                case _:
                    raise _unknown(node)

    def _count(self, node: ast.stmt | ast.expr, steps: int = 1) -> None:
        self.line, self._steps = node.lineno, self._steps + steps
        if self._steps > _MAX_STEPS:
            raise ValueError("it builds far more than a probe")

    def _assign(self, target: ast.expr, value: Any, names: Names) -> None:
        match target:
            case ast.Name(name):
                names[name] = value
            case ast.Tuple(parts) | ast.List(parts):
                for part, item in zip(parts, value, strict=True):
                    self._assign(part, item, names)
            case ast.Subscript(holder, key):
                self._value(holder, names)[self._value(key, names)] = value
            case _:
                raise _unknown(target)

    def _value(self, node: ast.expr, names: Names) -> Any:
        value = self._uncounted_value(node, names)
        is_new = not isinstance(node, ast.Name) and isinstance(value, list | tuple | dict)
        self._count(node, 1 + len(value) // 16 if is_new else 1)
        return value

    def _uncounted_value(self, node: ast.expr, names: Names) -> Any:
        def of(part: ast.expr | None) -> Any:
            return None if part is None else self._value(part, names)

        self.line = node.lineno
        match node:
            case ast.Constant(value):
                return value
            case ast.Name(name) if name in names:
                return names[name]
            case ast.List(items) | ast.Set(items):
                return [of(item) for item in items]
            case ast.Tuple(items):
                return tuple(of(item) for item in items)
            case ast.Dict(keys, values) if all(keys):
                table = {of(key): of(value) for key, value in zip(keys, values, strict=True)}
                if len(table) < len(keys):
                    raise ValueError("a key is given twice")
                return table
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](of(operand))
            case ast.BinOp(left, op, right):
                return _arithmetic(op, of(left), of(right))
            case ast.Compare(left, [op], [right]) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](of(left), of(right))
            case ast.IfExp(test, chosen, otherwise):
                return of(chosen if of(test) else otherwise)
            case ast.Subscript(holder, key):
                return of(holder)[of(key)]
            case ast.Slice(lower, upper, step):
                return slice(of(lower), of(upper), of(step))
            case ast.ListComp(item, loops) | ast.GeneratorExp(item, loops):
                return [self._value(item, inner) for inner in self._loop(loops, dict(names))]
            case ast.DictComp(key, item, loops):
                scopes = self._loop(loops, dict(names))
                return {self._value(key, inner): self._value(item, inner) for inner in scopes}
            case ast.Call(function, arguments, keywords):
                options = {str(keyword.arg): of(keyword.value) for keyword in keywords}
                return self._function(function, names)(*map(of, arguments), **options)
        raise _unknown(node)

    def _function(self, node: ast.expr, names: Names) -> Callable[..., Any]:
        match node:
            case ast.Name(name) if name in _FUNCTIONS:
                return _FUNCTIONS[name]
            case ast.Attribute(ast.Name("np" | "numpy"), name) if name in _NUMPY:
                return _NUMPY[name]
            case ast.Attribute(holder, name):
                value = self._value(holder, names)
                if name == "tolist" and isinstance(value, tuple):
                    return lambda: list(value)
                if name in _METHODS.get(type(value), ()) and len(value) <= _MAX_LENGTH:
                    return getattr(value, name)
        raise _unknown(node)

    def _loop(self, loops: list[ast.comprehension], names: Names) -> Iterator[Names]:
        if not loops:
            yield names
            return
        for item in list(self._value(loops[0].iter, names)):
            self._assign(loops[0].target, item, names)
            if all(self._value(test, names) for test in loops[0].ifs):
                yield from self._loop(loops[1:], names)


def _arithmetic(op: ast.operator, left: Any, right: Any) -> Any:
    match left, op, right:
        case (int() | float(), _, int() | float()) if max(abs(left), abs(right)) < _MAX_NUMBER:
            if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](left, right)
        case (list(), ast.Add(), list()) if len(left) + len(right) <= _MAX_LENGTH:
            return left + right
        case (list(), ast.Mult(), int()) if len(left) * right <= _MAX_LENGTH:
            return left * right
    raise ValueError("this arithmetic is not understood")


def _unknown(node: ast.AST) -> ValueError:
    return ValueError(f"{ast.unparse(node).splitlines()[0][:40]} is not understood")
