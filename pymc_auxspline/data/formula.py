"""Reading the text of a formula. None of it is ever run as Python.

Each column or call becomes an atom, and `terms` expands the operators between atoms. An atom
holds a tree of lists: ["column", name], ["number", value], or an operation and its operands.
"""

import ast
import re
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from pymc_auxspline.data import limits
from pymc_auxspline.data.terms import Product, expand_operators, fault
from pymc_auxspline.numerics.jit import Numbers

# What JSON holds. It is checked where it is used, as any file's contents must be.
Saved: TypeAlias = Any
SyntaxTree = list[Saved]
TRANSFORMS: dict[str, np.ufunc] = {
    name: getattr(np, name)
    for name in ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos")
}
OPERATIONS: dict[str, np.ufunc] = {
    **TRANSFORMS,
    "Add": np.add,
    "Sub": np.subtract,
    "Mult": np.multiply,
    "Div": np.divide,
    "Pow": np.power,
    "USub": np.negative,
}
# The derivative of each operation in each of its operands.
DERIVATIVES: dict[str, Callable[..., tuple[Numbers, ...]]] = {
    "log": lambda a: (1.0 / a,),
    "log2": lambda a: (1.0 / (a * np.log(2.0)),),
    "log10": lambda a: (1.0 / (a * np.log(10.0)),),
    "log1p": lambda a: (1.0 / (1.0 + a),),
    "exp": lambda a: (np.exp(a),),
    "sqrt": lambda a: (0.5 / np.sqrt(a),),
    "abs": lambda a: (np.sign(a),),
    "sin": lambda a: (np.cos(a),),
    "cos": lambda a: (-np.sin(a),),
    "Add": lambda a, b: (1.0, 1.0),
    "Sub": lambda a, b: (1.0, -1.0),
    "Mult": lambda a, b: (b, a),
    "Div": lambda a, b: (np.divide(1.0, b), -np.divide(a, b**2)),
    "Pow": lambda a, b: (b * np.power(a, b - 1.0), np.power(a, b) * np.log(a)),
    "USub": lambda a: (-1.0,),
}
STATEFUL = ("center", "scale")
# The terms in time. Each is the kind of its atom.
TIMED = ("trend", "season", "ar", "outliers")
_CALLS = ", ".join(["s", "te", "ti", *TIMED, "offset", "C", "I", *STATEFUL, *TRANSFORMS])
_TOKEN = re.compile(
    r"\s*(`[^`]+`|'[^'\\\n]*'|\"[^\"\\\n]*\"|(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
    r"|[^\W\d][\w.]*|\*\*|[-+*/:|^~(),=\[\]])"
)


class Atom(NamedTuple):
    """A column or a call."""

    text: str  # As it is shown.
    tree: SyntaxTree
    kind: str = (
        "plain"  # Or "factor", "offset", "smooth", "surface", "interaction" or one of TIMED.
    )
    by: "Atom | None" = None
    options: tuple[tuple[str, object], ...] = ()
    second: "Atom | None" = None  # The other x of a surface.

    @property
    def label(self) -> str:
        """Its name as a term."""
        if self.second is not None:
            return f"{'s' if self.kind == 'surface' else 'ti'}({self.text}, {self.second.text})"
        if self.kind in TIMED:
            return f"{self.kind}({self.text})"
        return {"smooth": "s({})", "offset": "offset({})"}.get(self.kind, "{}").format(self.text)

    @property
    def members(self) -> list["Atom"]:
        """Itself, and the atoms that it holds."""
        return [one for one in (self, self.by, self.second) if one is not None]


class Side(NamedTuple):
    """The right side of a formula, with the name v0, v1, ... in place of each atom."""

    terms: list[Product]
    intercept: bool
    atoms: dict[str, Atom]


def _is_name(token: str) -> bool:
    return token[0] == "`" or bool(re.match(r"[^\W\d]", token))


def _tokens(text: str) -> list[str]:
    if len(text) > limits.MAX_FORMULA:
        raise fault(f"has {len(text):,} characters", f"Give at most {limits.MAX_FORMULA:,}.")
    found = []
    at = 0
    depth = 0
    text = text.strip()
    while at < len(text):
        match = _TOKEN.match(text, at)
        if match is None:
            raise fault(
                f"cannot be read at {text[at : at + 20]!r}", "Put an odd name in `backticks`."
            )
        token, at = match[1], match.end()
        depth += (token in "([") - (token in ")]")
        if not 0 <= depth <= limits.MAX_NESTING:
            raise fault(
                "has brackets that do not match, or are too deep",
                f"Nest at most {limits.MAX_NESTING}.",
            )
        found.append("**" if token == "^" else token)
    if depth:
        raise fault("has a bracket that is never closed", "Close it.")
    return found


def _syntax(source: str, shown: str) -> ast.expr:
    try:
        return ast.parse(source, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise fault(
            f"cannot be read at {shown[:60]!r}", "Look for a missing or stray operator."
        ) from None


class _Call:
    """The tokens of one atom, parsed with a placeholder for each name."""

    def __init__(self, tokens: list[str]) -> None:
        self.names = {f"n{i}": token for i, token in enumerate(tokens) if _is_name(token)}
        source = " ".join(f"n{i}" if _is_name(token) else token for i, token in enumerate(tokens))
        self.shown = "".join(tokens)
        self.root = _syntax(source, self.shown)

    def name(self, key: str | None) -> str:
        return self.names.get(key or "", "?").strip("`")

    def text(self, node: ast.expr) -> str:
        return re.sub(r"\bn\d+\b", lambda match: self.name(match[0]), ast.unparse(node))

    def function(self, node: ast.expr) -> str | None:
        if not isinstance(node, ast.Call):
            return None
        return re.sub(r"^(np|numpy)\.", "", self.name(getattr(node.func, "id", None)))

    def operand(self, node: ast.expr, keywords: bool = False) -> ast.expr:
        assert isinstance(node, ast.Call)
        if len(node.args) != 1 or (node.keywords and not keywords):
            raise fault(f"has {self.text(node)}", f"Give {self.function(node)}() one column.")
        return node.args[0]

    def tree(self, node: ast.expr, depth: int = 0) -> SyntaxTree:
        if depth > limits.MAX_NESTING:
            raise fault("nests too deeply", f"Nest at most {limits.MAX_NESTING} operations.")
        function = self.function(node)
        operator = type(getattr(node, "op", None)).__name__
        if isinstance(node, ast.Name):
            return ["column", self.name(node.id)]
        if isinstance(node, ast.Constant) and type(node.value) in (int, float):
            return ["number", float(str(node.value))]
        if operator in OPERATIONS:
            parts = [part for part in ast.iter_child_nodes(node) if isinstance(part, ast.expr)]
            return [operator, *(self.tree(part, depth + 1) for part in parts)]
        if function in (*TRANSFORMS, *STATEFUL, "I"):
            inner = self.tree(self.operand(node), depth + 1)
            return inner if function == "I" else [function, inner]
        if function == "cbind":
            raise fault(
                f"has {self.text(node)[:60]}",
                'Put the successes alone on the left, and pass family="binomial" with trials= the '
                "column of successes plus failures.",
            )
        raise fault(
            f"has {self.text(node)[:60]}, which is not allowed there",
            f"It can call only {_CALLS}. Make anything else a column of the data.",
        )

    def literal(self, node: ast.expr) -> object:
        words = {"True": True, "TRUE": True, "False": False, "FALSE": False, "None": None}
        if isinstance(node, ast.List | ast.Tuple):
            return tuple(self.literal(part) for part in node.elts)
        if isinstance(node, ast.Name) and self.name(node.id) in words:
            return words[self.name(node.id)]
        negative = isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub)
        value = getattr(getattr(node, "operand", None) if negative else node, "value", None)
        if type(value) in (int, float) or (type(value) is str and not negative):
            return -value if negative else value  # type: ignore[operator]
        raise fault(f"has the option {self.text(node)[:60]}", "Give numbers, text, True or False.")

    def surface(self, node: ast.Call) -> Atom:
        if len(node.args) != 2:
            raise fault(
                f"has {self.text(node)[:60]}, and a surface is in two x",
                "Write s(u) for one. For three, add up surfaces: s(u, v) + ti(u, w) + ti(v, w).",
            )
        first, second = (Atom(self.text(one), self.tree(one)) for one in node.args)
        options = tuple((self.name(one.arg), one.value) for one in node.keywords)
        if any(key == "by" for key, _ in options):
            raise fault(f"has {self.text(node)[:60]}", "A surface takes no `by`: leave it out.")
        return first._replace(
            kind="interaction" if self.function(node) == "ti" else "surface",
            options=tuple((key, self.literal(value)) for key, value in options),
            second=second,
        )

    def with_options(self, node: ast.Call, x: ast.expr, kind: str) -> Atom:
        given = {self.name(keyword.arg): keyword.value for keyword in node.keywords}
        by = self.atom(given.pop("by")) if "by" in given else None
        if by is not None and by.kind not in ("plain", "factor"):
            raise fault(f"has by={by.text}", "Give a column.")
        options = tuple((key, self.literal(value)) for key, value in given.items())
        return Atom(self.text(x), self.tree(x), kind, by, options)

    def timed(self, node: ast.Call, kind: str) -> Atom:
        if kind == "outliers":
            if node.args or node.keywords:
                raise fault(f"has {self.text(node)[:60]}", "Write outliers(), with no arguments.")
            return Atom("", ["number", 0.0], kind)
        if not 1 <= len(node.args) <= 1 + (kind == "season"):
            remedy = f"Give it one column of times, as in {kind}(t), and name any other argument."
            raise fault(f"has {self.text(node)[:60]}", remedy)
        atom = self.with_options(node, node.args[0], kind)
        periods = tuple(("period", self.literal(one)) for one in node.args[1:])
        return atom._replace(options=periods + atom.options)

    def atom(self, node: ast.expr) -> Atom:
        function = self.function(node)
        if isinstance(node, ast.Call) and (
            function in ("te", "ti") or (function == "s" and len(node.args) > 1)
        ):
            return self.surface(node)
        if function == "s" and isinstance(node, ast.Call):
            return self.with_options(node, self.operand(node, True), "smooth")
        if function in TIMED and isinstance(node, ast.Call):
            return self.timed(node, str(function))
        if function in ("C", "factor", "offset"):
            inner = self.operand(node)
            tree = self.tree(inner)
            if function != "offset" and tree[0] != "column":
                raise fault(f"has {self.text(node)}", "Give C() the name of a column.")
            return Atom(self.text(inner), tree, "offset" if function == "offset" else "factor")
        return Atom(self.text(node), self.tree(node))


def _side(tokens: list[str]) -> Side:
    out = list[str]()
    atoms = dict[object, tuple[str, Atom]]()
    at = 0
    while at < len(tokens):
        token, stop = tokens[at], at + 1
        if _is_name(token):
            depth = int(tokens[stop : stop + 1] == ["("])
            stop += depth
            while depth:
                depth = depth + (tokens[stop] in "([") - (tokens[stop] in ")]")
                stop = stop + 1
            call = _Call(tokens[at:stop])
            atom = call.atom(call.root)
            token = atoms.setdefault(repr(atom), (f"v{len(atoms)}", atom))[0]
        elif token not in ("0", "1", "**", *"+-*/:|()") and out[-1:] != ["**"]:
            raise fault(f"has a stray {token[:20]}", "Put arithmetic inside I(), as in I(2 * x).")
        out.append(token)
        at = stop
    named = dict(atoms.values())
    total = expand_operators(out, {key: atom.label for key, atom in named.items()})
    return Side(total.terms, total.intercept is not False, named)


def read_formula(text: object, name: str, response: bool) -> tuple[Atom | None, Side]:
    """Return the atom on the left of a formula, if it should have one, and its right side."""
    example = '"y ~ s(x) + z"' if response else '"~ s(x)"'
    tokens = _tokens(text) if isinstance(text, str) else []
    at = tokens.index("~") if tokens.count("~") == 1 else -1
    if at < 0 or at == len(tokens) - 1 or bool(at) != response:
        raise ValueError(f"{name}={str(text)[:80]!r} is not a formula. Give one such as {example}.")
    left = None
    if response:
        call = _Call(tokens[:at])
        left = call.atom(call.root)
        if left.kind != "plain":
            raise fault(f"has {left.label} on its left", "Give a column, or a transform of one.")
    return left, _side(tokens[at + 1 :])
