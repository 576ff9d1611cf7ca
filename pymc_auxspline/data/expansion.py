"""From a formula and a frame to terms. `formulae` expands the operators and picks contrasts."""

import math
import re
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from pymc_auxspline.data import inputs, levels, limits
from pymc_auxspline.data.design import Part, Rows, Variable, column_of, columns_in
from pymc_auxspline.data.formula import STATEFUL, Atom, Side, Tree, label
from pymc_auxspline.data.inputs import Table
from pymc_auxspline.numerics.jit import Array

if TYPE_CHECKING:
    from formulae.terms import GroupSpecificTerm

# With fewer distinct values than this, a factor says all that a curve could.
FEWEST_DISTINCT = 4


class Smooth(NamedTuple):
    """A spline term: its name, the keys of its columns, and its arguments."""

    name: str
    x: str
    by: str | None
    options: dict[str, inputs.Unchecked]


class Terms(NamedTuple):
    """What one side of a formula comes to."""

    smooths: list[Smooth]
    parts: list[Part]
    offsets: list[str]  # The keys of their columns.


def safe_name(text: str) -> str:
    """Return a name that PyMC and netCDF allow."""
    return re.sub(r"^(?=\W)|:(?=:|$)", "_", text.replace("/", "\N{DIVISION SIGN}").strip())


def complete_rows(
    data: Table, atoms: list[Atom], extra: dict[str, pd.Series]
) -> tuple[pd.DataFrame, Array, str]:
    """Return the columns in use without the rows that miss a value, which those are, and a note."""
    trees = [one.tree for atom in atoms for one in (atom, atom.by) if one is not None]
    columns = {name: column_of(data, name) for tree in trees for name in columns_in(tree)}
    if not columns or len({len(column) for column in columns.values()}) > 1:
        raise ValueError(
            "The formula needs columns of one length. Give a DataFrame, and name some."
        )
    missing = pd.DataFrame({**columns, **extra}).isna()
    kept, counts = ~missing.any(axis=1).to_numpy(), missing.sum()
    listed = ", ".join(f"{name} ({count})" for name, count in counts[counts > 0].items())
    if kept.sum() < 2:
        raise ValueError(f"{kept.sum()} rows are complete. Fill in or leave out some of: {listed}.")
    note = f"{(~kept).sum()} of {len(kept)} rows are left out for a missing value in: {listed}."
    return pd.DataFrame(columns)[kept].reset_index(drop=True), kept, note if listed else ""


class Expander:
    """Expands a formula, one side at a time, on a frame with no missing value."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self.frame, self.keys = frame, dict[str, str]()
        self.variables, self.rows = dict[str, Variable](), Rows(len(frame), {})

    def _frozen(self, variable: Variable, tree: Tree) -> Tree:
        """Replace `center` and `scale` by the numbers that they come to on this frame."""
        if tree[0] in ("column", "number"):
            return tree
        tree = [tree[0], *(self._frozen(variable, part) for part in tree[1:])]
        if tree[0] not in STATEFUL:
            return tree
        values = variable.compute(tree[1], self.frame)
        centred = ["Sub", tree[1], ["number", float(np.mean(values))]]
        return (
            ["Div", centred, ["number", float(np.std(values))]] if tree[0] == "scale" else centred
        )

    def variable(self, atom: Atom, factor: bool = False) -> Variable:
        """Make the variable of an atom."""
        variable = Variable(label(atom) if atom.role == "smooth" else atom.text, atom.tree)
        if atom.tree[0] == "column":
            column = column_of(self.frame, atom.tree[1])
            if (
                factor
                or atom.role == "factor"
                or (atom.role == "plain" and levels.is_categorical(column))
            ):
                variable.levels = list(levels.find_levels(column, atom.text, limits.MAX_LEVELS)[0])
            elif not levels.is_categorical(column):
                variable.zone = inputs.read(column, atom.text)[1].zone
        elif factor:
            raise ValueError(f"{atom.text} cannot name groups. Give a column after the |.")
        variable.tree = self._frozen(variable, atom.tree)
        return variable

    def add(self, atom: Atom, factor: bool = False) -> str:
        """Add the variable of an atom, and return its key."""
        variable = self.variable(atom, factor)
        variable.offset = atom.role == "offset"
        key = self.keys.setdefault(
            repr((variable.tree, variable.levels is None)), f"column_{len(self.keys)}"
        )
        if key not in self.variables:
            self.rows.values[key] = variable.evaluate(self.frame, len(self.frame))
            variable.text, self.variables[key] = atom.text, variable
        return key

    def _smooth(self, atom: Atom, prefix: str, others: list[Smooth]) -> Smooth:
        x, by = self.add(atom), None if atom.by is None else self.add(atom.by)
        name = safe_name(prefix + label(atom))
        if any((one.x, one.by) == (x, by) for one in others):
            raise ValueError(f"The formula has the term {name} twice. Give it once.")
        if atom.by is not None and any(one.name == name for one in others):
            name = safe_name(f"{name}:{atom.by.text}")
        distinct = len(np.unique(self.rows.values[x]))
        if distinct < FEWEST_DISTINCT:
            raise ValueError(
                f"{name} has {distinct} distinct value(s), and a curve needs {FEWEST_DISTINCT}. "
                f"Enter it as a plain term, or as the factor C({atom.text})."
            )
        return Smooth(name, x, by, dict(atom.options))

    def _part(self, name: str, labels: list[str], keys: dict[str, str], centred: bool) -> Part:
        """Make a part from the labels of `formulae`, such as v0:v1[2]."""
        variables, columns, shown = self.variables, [], []
        for text in labels:
            found = re.findall(r"(v\d+)(?:\[(\d+)\])?", text)
            product = [[keys[v], int(level) if level else None] for v, level in found]
            columns.append(product)
            words = [
                variables[key].text + ("" if level is None else f"[{variables[key].levels[level]}]")  # type: ignore[index]
                for key, level in product
            ]
            shown.append(":".join(words) or "Intercept")
        part = Part(safe_name(name), shown, columns, [0.0] * len(columns))
        numeric = [any(level is None for _, level in product) for product in columns]
        if centred:
            part.centres = (part.matrix(self.rows).mean(axis=0) * numeric).tolist()
        return part

    def _columns(
        self, terms: list[str], keys: dict[str, str], intercept: bool
    ) -> dict[str, list[str]]:
        """Return the labels of each term's columns. `formulae` needs only the factors' levels."""
        import formulae

        sizes = {v: len(self.variables[key].levels or ()) for v, key in keys.items()}
        width = sum(math.prod(sizes[v] or 1 for v in term.split(":")) for term in terms)
        if width > limits.MAX_COLUMNS:
            raise ValueError(
                f"The plain terms come to {width:,} columns, and the most is "
                f"{limits.MAX_COLUMNS:,}. Enter a factor with many levels as a group: (1 | g)."
            )
        prototype = {}
        for v in {v for term in terms for v in term.split(":")}:
            variable, names = self.variables[keys[v]], [str(i) for i in range(sizes[v])]
            variable.closed = True
            if len(np.unique(self.rows.values[keys[v]])) == 1:
                raise ValueError(f"The term {variable.text} is constant. Leave it out.")
            prototype[v] = pd.Categorical(["0", "1"], names, ordered=True) if names else [0.0, 1.0]
        if not terms:
            return {"Intercept": ["Intercept"]} if intercept else {}
        text = " + ".join([str(int(intercept)), *terms])
        found = formulae.design_matrices(text, pd.DataFrame(prototype)).common.terms
        return {name: term.labels for name, term in found.items()}

    def _groups(self, terms: list["GroupSpecificTerm"], side: Side, prefix: str) -> list[Part]:
        parts = []
        for factor in dict.fromkeys(term.factor.name for term in terms):
            own = [term.expr.name for term in terms if term.factor.name == factor]
            slopes = [name for name in own if name != "Intercept"]
            keys = {v: self.add(side.atoms[v]) for name in slopes for v in name.split(":")}
            factors = [self.add(side.atoms[v], True) for v in factor.split(":")]
            named = ":".join(side.atoms[v].text for v in factor.split(":"))
            seen = np.column_stack([self.rows.values[key] for key in factors])
            groups = np.unique(seen, axis=0).tolist()
            if not 1 < len(groups) <= limits.MAX_LEVELS:
                raise ValueError(
                    f"The groups {named} number {len(groups):,}. Give 2 to {limits.MAX_LEVELS:,}."
                )
            for labels in self._columns(slopes, keys, "Intercept" in own).values():
                for text in labels:
                    part = self._part("", [text], keys, "Intercept" in own)
                    slope = "1" if text == "Intercept" else part.labels[0]
                    part.variable = safe_name(f"{prefix}{slope}|{named}")
                    part.factors, part.groups = factors, groups
                    parts.append(part)
        return parts

    def expand(self, side: Side, prefix: str = "") -> Terms:
        """Return the terms of one side. Their names start with the `prefix`."""
        import formulae

        try:
            model = formulae.model_description(side.text)
            names, grouped = [term.name for term in model.common_terms], model.group_terms
            inside = [*(n for n in names if ":" in n), *(term.name for term in grouped)]
        except Exception as error:  # It raises errors of many kinds, none of them a ValueError.
            raise ValueError(
                "The formula's operators do not make terms. See `gam` for them."
            ) from error
        for v in re.findall(r"v\d+", " ".join(inside)):
            if side.atoms[v].role in ("smooth", "offset"):
                raise ValueError(
                    f"{label(side.atoms[v])} must be a term of its own. For a curve that depends "
                    "on another column, write s(x, by=g)."
                )
        roles = {name: side.atoms[name].role if name in side.atoms else "plain" for name in names}
        smooths: list[Smooth] = []
        for atom in sorted(
            (side.atoms[n] for n in names if roles[n] == "smooth"),
            key=lambda a: (
                a.by is not None
                and any(
                    b.role == "smooth" and b.by is None and b.tree == a.tree
                    for b in side.atoms.values()
                )
            ),
        ):
            smooths.append(self._smooth(atom, prefix, smooths))
        plain = [
            name for name in names if roles[name] in ("plain", "factor") and name != "Intercept"
        ]
        keys = {v: self.add(side.atoms[v]) for name in plain for v in name.split(":")}
        for smooth in smooths:  # Each level's curve is centred, so the levels need their own means.
            free = (
                smooth.by and self.variables[smooth.by].levels and not smooth.options.get("pooled")
            )
            if free and not any(keys.get(name) == smooth.by for name in plain):
                plain.append(f"v{len(side.atoms) + len(plain)}")
                keys[plain[-1]] = str(smooth.by)
        parts = []
        for name, labels in self._columns(plain, keys, "Intercept" in names).items():
            shown = re.sub(r"v\d+", lambda match: self.variables[keys[match[0]]].text, name)
            part = self._part(prefix + shown, labels, keys, "Intercept" in names)
            part.labels = [prefix + text for text in part.labels]
            parts.append(part)
        parts += self._groups(grouped, side, prefix)
        offsets = [self.add(side.atoms[name]) for name in names if roles[name] == "offset"]
        if not (smooths or parts):
            raise ValueError("The formula has nothing to fit. Give it a term, or an intercept.")
        if len({part.variable for part in parts}) < len(parts):
            raise ValueError("The formula has a column both as numbers and as a factor. Keep one.")
        return Terms(smooths, parts, offsets)
