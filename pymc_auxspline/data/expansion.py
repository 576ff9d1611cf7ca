"""From a formula and a frame to terms, with a note on each column that may have been misread."""

import math
import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from pymc_auxspline.data import inputs, levels, limits
from pymc_auxspline.data.asked import Pair, Smooth, Terms
from pymc_auxspline.data.design import Part, Rows, Variable, column_of, columns_in
from pymc_auxspline.data.formula import STATEFUL, TIMED, Atom, Side, SyntaxTree
from pymc_auxspline.data.inputs import DataFrameLike
from pymc_auxspline.data.terms import Column, Product, code_terms, distinct
from pymc_auxspline.numerics.jit import Array

# With fewer distinct values than this, a factor says all that a curve could.
FEWEST_DISTINCT = 4


def safe_name(text: str) -> str:
    """Return a name that netCDF allows, and that PyMC takes for no transformed variable's."""
    name = re.sub(r"^(?=\W)|:(?=:|$)", "_", text.replace("/", "\N{DIVISION SIGN}").strip())
    return f"{name}." if name.endswith("__") and name.count("_") > 2 else name


def complete_rows(
    data: DataFrameLike, atoms: list[Atom], extra: dict[str, pd.Series]
) -> tuple[pd.DataFrame, Array, str]:
    """Return the columns in use without the rows that miss a value, which those are, and a note.

    The frame's index holds the places of its rows in the data, for the notes to name them by.
    """
    trees = [one.tree for atom in atoms for one in atom.members]
    columns = {name: column_of(data, name) for tree in trees for name in columns_in(tree)}
    if not columns or len({len(column) for column in columns.values()}) > 1:
        raise ValueError(
            "The formula needs columns of one length. Give a DataFrame, and name some."
        )
    missing = pd.DataFrame({**columns, **extra}).isna()
    kept = ~missing.any(axis=1).to_numpy()
    counts = missing.sum()
    listed = ", ".join(f"{name} ({count})" for name, count in counts[counts > 0].items())
    if kept.sum() < 2:
        raise ValueError(f"{kept.sum()} rows are complete. Fill in or leave out some of: {listed}.")
    note = f"{(~kept).sum()} of {len(kept)} rows are left out for a missing value in: {listed}."
    return pd.DataFrame(columns)[kept], kept, note if listed else ""


class Expander:
    """Expands a formula, one side at a time, on a frame with no missing value."""

    def __init__(
        self, frame: pd.DataFrame, taken: Collection[str] = (), repeats: Array | None = None
    ) -> None:
        """Take the frame, and the names that the model needs for other things than its columns.

        Each row counts `repeats` times in the means at which columns are centred.
        """
        self.frame = frame
        self.repeats = repeats
        self.taken = taken
        self.keys = dict[str, str]()
        self.notes: list[str] = []
        self.variables = dict[str, Variable]()
        self.rows = Rows(len(frame), {})

    def _frozen(self, variable: Variable, tree: SyntaxTree) -> SyntaxTree:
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

    def with_gaps(self, column: pd.Series) -> pd.Series:
        """Put the rows that were left out back into a column of objects, as missing values."""
        if column.dtype.kind != "O" or self.frame.index[-1] < len(column):
            return column
        return column.set_axis(self.frame.index).reindex(range(self.frame.index[-1] + 1))

    def variable(self, atom: Atom, factor: bool = False) -> Variable:
        """Make the variable of an atom."""
        variable = Variable(atom.label if atom.kind == "smooth" else atom.text, atom.tree)
        if atom.tree[0] == "column":
            column = column_of(self.frame, atom.tree[1])
            if (
                factor
                or atom.kind == "factor"
                or (atom.kind == "plain" and levels.is_categorical(column))
            ):
                variable.levels = list(levels.find_levels(column, atom.text, limits.MAX_LEVELS)[0])
                self.notes += levels.look_alikes(variable.levels, atom.text)
                if atom.kind == "plain" and not factor:
                    placed = column.set_axis(self.frame.index)
                    self.notes += levels.numbers_as_text(placed, atom.text)
            elif not levels.is_categorical(column):
                variable.zone = inputs.read(self.with_gaps(column), atom.text)[1].zone
        elif factor:
            raise ValueError(f"{atom.text} cannot name groups. Give a column after the |.")
        for name in columns_in(atom.tree) if variable.levels is None else ():
            column = column_of(self.frame, name)
            if levels.is_categorical(column):
                lead = f"{variable.text} needs numbers, and the column"
                levels.refuse_text(self.with_gaps(column), name, lead)
            elif atom.tree[0] != "column" and column.dtype == object:
                inputs.read(self.with_gaps(column), name)  # It names any text by its row.
        variable.tree = self._frozen(variable, atom.tree)
        return variable

    def shown(self, atom: Atom) -> str:
        """Return the text of an atom, marked if it is a column whose name is taken."""
        clashes = atom.tree[0] == "column" and safe_name(atom.text) in self.taken
        return f"{atom.text} (column)" if clashes else atom.text

    def add(self, atom: Atom, factor: bool = False) -> str:
        """Add the variable of an atom, and return its key."""
        variable = self.variable(atom, factor)
        variable.offset = atom.kind == "offset"
        return self.register(atom, variable)

    def register(self, atom: Atom, variable: Variable, key: str | None = None) -> str:
        """Return the key of a variable. A new one gets the `key`, unless that is in use."""
        if key is None or key in self.variables:
            key = f"column_{sum(one.startswith('column_') for one in self.variables)}"
        key = self.keys.setdefault(repr((variable.tree, variable.levels is None)), key)
        if key not in self.variables:
            self.put(key, variable, variable.evaluate(self.frame, len(self.frame)))
            variable.text = self.shown(atom)
        return key

    def put(self, key: str, variable: Variable, values: Array) -> None:
        """Add a variable whose values are at hand."""
        self.variables[key], self.rows.values[key] = variable, values

    def add_raw_columns(self) -> None:
        """Add the columns that only transforms read, so that `contrast` can change them."""
        trees = [one.tree for one in self.variables.values()]
        for name in dict.fromkeys(name for tree in trees for name in columns_in(tree)):
            if ["column", name] not in trees:
                self.add(Atom(name, ["column", name]))

    def _x_of(self, atom: Atom, name: str) -> str:
        """Add the x of a curve or of a surface."""
        key = self.add(atom._replace(kind="smooth"))
        count = len(np.unique(self.rows.values[key]))
        if count < FEWEST_DISTINCT:
            raise ValueError(
                f"{name} has {count} distinct value(s) of {atom.text}, and a curve needs "
                f"{FEWEST_DISTINCT}. Enter it as a plain term, or as the factor C({atom.text})."
            )
        return key

    def _smooth(self, atom: Atom, prefix: str, others: list[Smooth]) -> Smooth:
        name = safe_name(prefix + atom.label)
        x = self._x_of(atom, name)
        by = None if atom.by is None else self.add(atom.by)
        if any((one.x, one.by) == (x, by) for one in others):
            raise ValueError(f"The formula has the term {name} twice. Give it once.")
        if atom.by is not None and any(one.name == name for one in others):
            name = safe_name(f"{name}:{atom.by.text}")
        if by is not None and atom.by is not None and atom.by.tree == ["column", atom.by.text]:
            text, numbers = atom.by.text, self.variables[by].levels is None
            if numbers and levels.are_few_whole_numbers(self.rows.values[by]):
                self.notes.append(
                    f"by={text} holds a few whole numbers, which multiply one curve. For a curve "
                    f"for each, write by=C({text}); or write by=I({text}) if that is meant."
                )
        return Smooth(name, x, by, dict(atom.options))

    def _surface(self, atom: Atom, prefix: str, others: list[Pair]) -> Pair:
        assert atom.second is not None
        name = safe_name(prefix + atom.label)
        x = self._x_of(Atom(atom.text, atom.tree), name), self._x_of(atom.second, name)
        for other in others:
            if set(other.x) == set(x):
                raise ValueError(f"The formula has both {other.name} and {name}. Give one of them.")
        return Pair(name, x, atom.kind == "surface", dict(atom.options))

    def _curves_and_surfaces(
        self, atoms: list[Atom], prefix: str
    ) -> tuple[list[Smooth], list[Pair]]:
        """Return the terms that have knots. An interaction brings any curve that its x lack."""
        smooths, surfaces = list[Smooth](), list[Pair]()
        curves = [atom for atom in atoms if atom.kind == "smooth"]
        common = [atom.tree for atom in curves if atom.by is None]
        # Where s(x) and s(x, by=g) are both there, the first keeps the plain name.
        for atom in sorted(curves, key=lambda one: one.by is not None and one.tree in common):
            smooths.append(self._smooth(atom, prefix, smooths))
        pairs = [atom for atom in atoms if atom.second is not None]
        for atom in pairs:
            surfaces.append(self._surface(atom, prefix, surfaces))
        for atom, surface in zip(pairs, surfaces, strict=True):
            for member, key in zip(atom.members, surface.x, strict=True):
                curved = {x for one in surfaces if one.whole for x in one.x}
                curved |= {one.x for one in smooths if one.by is None or self._has_levels(one)}
                if key not in curved:
                    curve = Atom(member.text, member.tree, "smooth")
                    name = safe_name(prefix + curve.label)
                    named = f"{name}:1" if any(one.name == name for one in smooths) else name
                    smooths.append(Smooth(named, key, None, {}))
        return smooths, surfaces

    def _has_levels(self, smooth: Smooth) -> bool:
        return smooth.by is not None and self.variables[smooth.by].levels is not None

    def _label(self, column: Column) -> str:
        words = []
        for key, level in column:
            text, names = self.variables[key].text, self.variables[key].levels or []
            words.append(text if level is None else f"{text}[{names[level]}]")
        return ":".join(words) or "Intercept"

    def _part(self, name: str, columns: list[Column], centred: bool) -> Part:
        saved = [[list(pair) for pair in column] for column in columns]
        part = Part(safe_name(name), list(map(self._label, columns)), saved, [0.0] * len(columns))
        numeric = [any(level is None for _, level in column) for column in columns]
        if centred:
            part.centres = (np.average(part.matrix(self.rows), 0, self.repeats) * numeric).tolist()
        return part

    def _columns(self, terms: list[tuple[str, ...]]) -> dict[tuple[str, ...], list[Column]]:
        """Return the columns of some terms, which are given by the keys of their variables."""
        terms = [one.atoms for one in distinct(Product(tuple(dict.fromkeys(t))) for t in terms)]
        sizes = {key: len(self.variables[key].levels or ()) for term in terms for key in term}
        width = sum(math.prod(sizes[key] or 1 for key in term) for term in terms if term)
        if width > limits.MAX_COLUMNS:
            raise ValueError(
                f"The plain terms come to {width:,} columns, and the most is "
                f"{limits.MAX_COLUMNS:,}. Enter a factor with many levels as a group: (1 | g)."
            )
        limits.check_columns(self.rows.size, width)
        for key in sizes:
            self.variables[key].closed = True
            if len(np.unique(self.rows.values[key])) == 1:
                raise ValueError(f"The term {self.variables[key].text} is constant. Leave it out.")
        return code_terms(terms, sizes)

    def _keys(self, side: Side, term: Product) -> tuple[str, ...]:
        return tuple(self.add(side.atoms[atom]) for atom in term.atoms)

    def _groups(self, side: Side, prefix: str) -> list[Part]:
        parts, by_factors = [], dict[frozenset[str], list[Product]]()
        for term in (one for one in side.terms if one.groups):
            by_factors.setdefault(frozenset(term.groups), []).append(term)
        for terms in by_factors.values():
            slopes = sorted((self._keys(side, term) for term in terms), key=bool)
            atoms = [side.atoms[atom] for atom in terms[0].groups]
            factors = [self.add(atom, True) for atom in atoms]
            named = ":".join(atom.text for atom in atoms)
            seen = np.column_stack([self.rows.values[key] for key in factors])
            groups = np.unique(seen, axis=0).tolist()
            if not 1 < len(groups) <= limits.MAX_LEVELS:
                raise ValueError(
                    f"The groups {named} number {len(groups):,}. Give 2 to {limits.MAX_LEVELS:,}."
                )
            for column in (one for own in self._columns(slopes).values() for one in own):
                slope = self._label(column) if column else "1"
                part = self._part(f"{prefix}{slope}|{named}", [column], () in slopes)
                part.factors, part.groups = factors, groups
                parts.append(part)
        return parts

    def expand(self, side: Side, prefix: str = "") -> Terms:
        """Return the terms of one side, but for those in time. Names start with the `prefix`."""
        alone, products = list[Atom](), list[Product]()
        for term in side.terms:
            atoms = [side.atoms[atom] for atom in (*term.atoms, *term.groups)]
            special = [atom for atom in atoms if atom.kind not in ("plain", "factor")]
            if special and (len(atoms) > 1 or term.groups):
                raise ValueError(
                    f"{special[0].label} must be a term of its own. For a curve that depends "
                    "on another column, write s(x, by=g) or ti(x, w)."
                )
            alone += special
            if not special and not term.groups:
                products.append(term)
        smooths, surfaces = self._curves_and_surfaces(alone, prefix)
        plain: list[tuple[str, ...]] = [()] if side.intercept else []
        plain += [self._keys(side, term) for term in products]
        # Each level's curve is centred, so the levels need their own means.
        free = (one for one in smooths if self._has_levels(one) and not one.options.get("pooled"))
        plain += [(str(smooth.by),) for smooth in free]
        parts = []
        for keys, columns in self._columns(plain).items():
            shown = self._label([(key, None) for key in keys])
            parts.append(part := self._part(prefix + shown, columns, side.intercept))
            part.labels = [prefix + text for text in part.labels]
        parts += self._groups(side, prefix)
        offsets = [self.add(atom) for atom in alone if atom.kind == "offset"]
        if not (smooths or surfaces or parts or any(atom.kind in TIMED for atom in alone)):
            raise ValueError("The formula has nothing to fit. Give it a term, or an intercept.")
        mains = [self.variables[term[0]].tree for term in set(plain) if len(term) == 1]
        if any(mains.count(tree) > 1 for tree in mains):
            raise ValueError("The formula has a column both as numbers and as a factor. Keep one.")
        return Terms(smooths, surfaces, parts, offsets)
