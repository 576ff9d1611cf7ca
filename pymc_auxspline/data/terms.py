"""The algebra of a formula's terms, and the columns that code a term with factors.

The operators are those of Wilkinson and Rogers (1973), with R's precedence. The tests hold the
columns to those of patsy.
"""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

from pymc_auxspline.data import limits

# A column is a product of variables. Each comes with a level if it is a factor, and else with None.
Column: TypeAlias = list[tuple[str, int | None]]


class Product(NamedTuple):
    """One term: a product of atoms, with a coefficient for each group if it has `groups`."""

    atoms: tuple[str, ...]
    groups: tuple[str, ...] = ()

    @property
    def identity(self) -> tuple[frozenset[str], frozenset[str]]:
        """What is left of it without the order of its atoms."""
        return frozenset(self.atoms), frozenset(self.groups)


class Sum(NamedTuple):
    """Some terms, and whether they ask for an intercept, against one, or neither."""

    terms: list[Product]
    intercept: bool | None = None


def fault(text: str, remedy: str) -> ValueError:
    """Return the error for something that is wrong with a formula."""
    return ValueError(f"The formula {text}. {remedy}")


def distinct(terms: Iterable[Product]) -> list[Product]:
    """Return each term once, as it was first written."""
    found: dict[object, Product] = {}
    for term in terms:
        found.setdefault(term.identity, term)
        if len(found) > limits.MAX_TERMS:
            remedy = f"Give at most {limits.MAX_TERMS}, with interactions."
            raise fault("has too many terms", remedy)
    return list(found.values())


def _product(terms: Iterable[Product]) -> Product:
    return Product(tuple(dict.fromkeys(atom for term in terms for atom in term.atoms)))


def _interactions(left: list[Product], right: list[Product]) -> list[Product]:
    if not (left and right) or any(term.groups for term in (*left, *right)):
        remedy = "Interact columns, and put the slopes of a group before its |."
        raise fault("has an interaction with 0, 1 or a group", remedy)
    return distinct(map(_product, itertools.product(left, right)))


def _by_group(effects: Sum, factors: Sum) -> Sum:
    """Return (effects | factors). The effects have an intercept unless they say otherwise."""
    intercept = [] if effects.intercept is False else [Product(())]
    own = intercept + effects.terms
    if not (own and factors.terms) or any(term.groups for term in (*own, *factors.terms)):
        raise fault("has a | that makes no groups", "Write (1 | g), or (x | g).")
    return Sum(distinct(Product(one.atoms, by.atoms) for by in factors.terms for one in own))


def _combine(operator: str, left: Sum, right: Sum) -> Sum:
    if operator == "|":
        return _by_group(left, right)
    intercept = left.intercept if right.intercept is None else right.intercept != (operator == "-")
    if operator == "+":
        terms = left.terms + right.terms
    elif operator == "-":
        removed = {term.identity for term in right.terms}
        terms = [term for term in left.terms if term.identity not in removed]
    elif operator == ":":
        terms = _interactions(left.terms, right.terms)
    elif operator == "*":
        terms = left.terms + right.terms + _interactions(left.terms, right.terms)
    else:  # a / b nests b within all of a.
        whole = [_product(left.terms)] if left.terms else []
        terms = left.terms + _interactions(whole, right.terms)
    return Sum(distinct(terms), intercept)


class _Parser:
    """Reads tokens by recursive descent."""

    # From the loosest to the tightest. A power binds tighter still.
    OPERATORS = (("|",), ("+", "-"), ("*", "/"), (":",))

    def __init__(self, tokens: Sequence[str], shown: Mapping[str, str]) -> None:
        self.tokens, self.shown, self.at = [*tokens, ""], shown, 0

    def unreadable(self) -> ValueError:
        near = self.tokens[max(self.at - 1, 0) : self.at + 2]
        text = " ".join(self.shown.get(token, token) for token in near).strip()
        return fault(f"cannot be read at {text[:60]!r}", "Look for a missing or stray operator.")

    def take(self, *wanted: str) -> str | None:
        """Return the next token and pass over it, if it is one of some."""
        if self.tokens[self.at] not in wanted:
            return None
        self.at += 1
        return self.tokens[self.at - 1]

    def expression(self, depth: int = 0) -> Sum:
        """Read operands that are joined by the operators of one precedence."""
        if depth == len(self.OPERATORS):
            return self.power()
        signed = "-" in self.OPERATORS[depth] and self.tokens[self.at] in ("+", "-")
        total = Sum([]) if signed else self.expression(depth + 1)
        while operator := self.take(*self.OPERATORS[depth]):
            while operator in "+-" and (sign := self.take("+", "-")):
                operator = "+" if sign == operator else "-"
            total = _combine(operator, total, self.expression(depth + 1))
        return total

    def power(self) -> Sum:
        """Read an operand, and any power: all its interactions up to that order."""
        base = total = self.operand()
        if self.take("**"):
            order = self.take(*map(str, range(1, 11)))
            if order is None:
                raise fault("has a power that is not 1 to 10", "Write I(x**2) for a square.")
            for _ in range(int(order) - 1):
                total = _combine("*", total, base)
        return total

    def operand(self) -> Sum:
        """Read 0, 1, an atom, or whatever is in brackets."""
        if number := self.take("0", "1"):
            return Sum([], number == "1")
        if atom := self.take(*self.shown):
            return Sum([Product((atom,))])
        inner = self.expression() if self.take("(") else None
        if inner is None or not self.take(")"):
            raise self.unreadable()
        return inner


def expand_operators(tokens: Sequence[str], shown: Mapping[str, str]) -> Sum:
    """Return the terms that some tokens come to. `shown` has the text of each atom."""
    parser = _Parser(tokens, shown)
    total = parser.expression()
    if parser.at < len(tokens):
        raise parser.unreadable()
    return total


def _merged(pieces: list[dict[str, bool]]) -> list[dict[str, bool]]:
    """Join pieces: one, with the same times a factor's contrasts, is it times all those levels."""
    for (i, short), (j, long) in itertools.combinations(enumerate(pieces), 2):
        if len(long) == len(short) + 1 and short.items() <= long.items():
            joined = {factor: short.get(factor, True) for factor in long}
            return _merged([*pieces[:i], *pieces[i + 1 : j], joined, *pieces[j + 1 :]])
    return pieces


def code_terms(
    terms: list[tuple[str, ...]], levels: Mapping[str, int]
) -> dict[tuple[str, ...], list[Column]]:
    """Return columns that span some terms, with none to spare. The intercept is the empty term.

    `levels` counts those of each variable, and is zero for numbers. A term spans its numbers times
    the contrasts of every subset of its factors. It gets the subsets that no simpler term has
    taken. If they cannot all be joined into one piece, the smaller pieces are terms of their own.
    """
    taken: set[frozenset[str]] = set()
    coded: dict[tuple[str, ...], dict[tuple[str, ...], list[Column]]] = {one: {} for one in terms}
    for term in sorted(terms, key=len):
        factors, pieces = [key for key in term if levels[key]], []
        numbers = [key for key in term if not levels[key]]
        for size in range(len(factors) + 1):
            for subset in itertools.combinations(factors, size):
                if (spanned := frozenset((*numbers, *subset))) not in taken:
                    taken.add(spanned)
                    pieces.append(dict.fromkeys(subset, False))
        for piece in _merged(pieces):  # It tells whether each of its factors has all its levels.
            keys = term if len(piece) == len(factors) else (*piece, *numbers)
            choices = [
                range(1 - piece[key], levels[key]) if key in piece else [None] for key in keys
            ]
            columns = [list(zip(keys, one, strict=True)) for one in itertools.product(*choices)]
            coded[term].setdefault(keys, []).extend(columns)
    found: dict[tuple[str, ...], list[Column]] = {}
    for own in coded.values():
        for keys, columns in own.items():
            found.setdefault(keys, []).extend(columns)
    return found
