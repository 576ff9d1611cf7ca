"""Arithmetic on named values, as a tree that can be saved, evaluated, or compiled to a table.

A model's record uses these wherever a number depends on its scalars, such as a prior's scale that
is `alpha ** -0.5`, and wherever an offset depends on its columns.
"""

import math
import operator
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import TypeAlias, TypeVar

import numpy as np
from scipy import special

from pymc_auxspline.numerics.jit import Floats, Ints2D, in_place
from pymc_auxspline.numerics.structs import Struct

Value = TypeVar("Value")
Saved: TypeAlias = "float | str | list[Saved]"

OPERATIONS: dict[str, Callable[..., Floats]] = {
    "add": np.add,
    "mul": np.multiply,
    "div": np.divide,
    "pow": np.power,
    "exp": np.exp,
    "log": np.log,
    "log1p": np.log1p,
    "sigmoid": special.expit,
    "softplus": lambda value: np.logaddexp(0.0, value),
    "abs": np.abs,
    "gammaln": special.gammaln,
}
# In a compiled table, the code of an operation is its place above.
ADD, MUL, DIV, POW, EXP, LOG, LOG1P, SIGMOID, SOFTPLUS, ABS, GAMMALN = range(len(OPERATIONS))
_INVERSES = {"exp": "log", "log": "exp"}


@dataclass(frozen=True)
class Expression:
    """A number, a name, or one of the `OPERATIONS` on other expressions."""

    head: float | str
    operands: tuple["Expression", ...] = ()

    @property
    def is_number(self) -> bool:
        """Whether it is one fixed number."""
        return not isinstance(self.head, str)

    @property
    def names(self) -> set[str]:
        """The names that it reads."""
        return {str(part.head) for part in self._leaves() if not part.is_number}

    def _leaves(self) -> Iterator["Expression"]:
        if not self.operands:
            yield self
        for operand in self.operands:
            yield from operand._leaves()

    def evaluate(
        self,
        look_up: Callable[[str], Value],
        operations: Mapping[str, Callable[..., object]] = OPERATIONS,
    ) -> Value:
        """Return its value, given that of each name. `operations` may be another library's."""
        if not self.operands:
            return look_up(self.head) if isinstance(self.head, str) else self.head  # type: ignore[return-value]
        values = (operand.evaluate(look_up, operations) for operand in self.operands)
        with np.errstate(divide="ignore"):
            return operations[str(self.head)](*values)  # type: ignore[return-value]

    def save(self) -> Saved:
        """Return it as plain values."""
        return [self.head, *(part.save() for part in self.operands)] if self.operands else self.head

    @classmethod
    def load(cls, saved: Saved) -> "Expression":
        """Undo `save`. Only the listed operations can run, wherever the values came from."""
        if not isinstance(saved, list):
            return cls(saved)
        if not isinstance(saved[0], str) or saved[0] not in OPERATIONS:
            raise ValueError(
                f"{str(saved[0])[:40]!r} is not a known operation. Fit the model again."
            )
        return cls(saved[0], tuple(map(cls.load, saved[1:])))

    def __add__(self, other: "Expression | float") -> "Expression":
        return apply("add", self, other)

    def __sub__(self, other: "Expression | float") -> "Expression":
        return self + -1.0 * other

    def __rsub__(self, other: float) -> "Expression":
        return -1.0 * self + other

    def __mul__(self, other: "Expression | float") -> "Expression":
        return apply("mul", self, other)

    def __truediv__(self, other: "Expression | float") -> "Expression":
        return apply("div", self, other)

    def __pow__(self, other: "Expression | float") -> "Expression":
        return apply("pow", self, other)

    __radd__, __rmul__ = __add__, __mul__
    __array_ufunc__ = None  # NumPy's numbers leave the arithmetic to this class.


ZERO, ONE = Expression(0.0), Expression(1.0)


def expression(value: Expression | float) -> Expression:
    """Return a number as an expression, or an expression as it is."""
    return value if isinstance(value, Expression) else Expression(float(value))


def apply(operation: str, *values: Expression | float) -> Expression:
    """Return an operation on some values, with what is plainly needless left out."""
    operands = tuple(map(expression, values))
    first, last = operands[0], operands[-1]
    if all(operand.is_number for operand in operands):
        with np.errstate(all="ignore"):
            return expression(OPERATIONS[operation](*(part.head for part in operands)))  # type: ignore[arg-type]
    neutral = {"add": ZERO, "mul": ONE, "div": ONE, "pow": ONE}.get(operation)
    if last == neutral:
        return first
    if first == neutral and operation in ("add", "mul"):
        return last
    if first.operands and first.head == _INVERSES.get(operation):
        return first.operands[0]
    return Expression(operation, operands)


def exp(value: Expression | float) -> Expression:
    """Return the exponential."""
    return apply("exp", value)


def log(value: Expression | float) -> Expression:
    """Return the natural logarithm."""
    return apply("log", value)


class Table(Struct):
    """The values of some expressions, and the instructions that bring them up to date."""

    values: Floats
    program: Ints2D  # For each instruction: its operation, two operands' places, and its own.

    def __init__(self, definitions: Mapping[str, Expression]) -> None:
        """Start a table in which some names stand for expressions. Any other is an input."""
        super().__init__()
        self.definitions = definitions
        self.places: dict[Expression, int] = {}
        self.inputs: list[frozenset[str]] = []  # Those that each place depends on.
        self._instructions: list[tuple[int, int, int, int]] = []

    def place(self, wanted: Expression) -> int:
        """Return where an expression's value will be. Call `close` after the last of these."""
        if not wanted.operands and wanted.head in self.definitions:
            return self.place(self.definitions[str(wanted.head)])
        if wanted not in self.places:
            operands = [self.place(operand) for operand in wanted.operands]
            place = self.places[wanted] = len(self.inputs)
            read = (self.inputs[operand] for operand in operands)
            self.inputs.append(frozenset().union(*read) if operands else frozenset(wanted.names))
            if operands:
                code = operator.indexOf(OPERATIONS, wanted.head)
                self._instructions.append((code, operands[0], operands[-1], place))
        return self.places[wanted]

    def look_up(self, name: str) -> float:
        """Return the value of a name that the table holds."""
        return float(self.values[self.place(Expression(name))])

    def close(self) -> None:
        """Make the arrays. The inputs are zero until they are set."""
        self.values = np.array([one.head if one.is_number else 0.0 for one in self.places], float)
        self.program = np.array(self._instructions, np.int64).reshape(-1, 4)


@in_place
def compute(table: Table) -> None:
    """Bring a table's values up to date with its inputs."""
    values, program = table.values, table.program
    for i in range(len(program)):
        code, a, b = program[i, 0], values[program[i, 1]], values[program[i, 2]]
        if code == ADD:
            value = a + b
        elif code == MUL:
            value = a * b
        elif code == DIV:
            value = a / b
        elif code == POW:
            value = a * a if b == 2.0 else a**b
        elif code == EXP:
            value = np.exp(a)
        elif code == LOG:
            value = np.log(a)
        elif code == LOG1P:
            value = np.log1p(a)
        elif code == SIGMOID:
            value = 1.0 / (1.0 + np.exp(-a))
        elif code == SOFTPLUS:
            value = max(a, 0.0) + np.log1p(np.exp(-abs(a)))
        elif code == ABS:
            value = abs(a)
        else:
            value = math.lgamma(a)
        values[program[i, 3]] = value
