"""The results of `fit_many`, in memory or in a folder."""

import contextlib
from collections.abc import Hashable, Iterator, Mapping
from pathlib import Path

from pymc_auxspline import compat
from pymc_auxspline.compat import Inference


class Fits(Mapping[Hashable, Inference]):
    """Inference data by the name of the series. A trace in a folder is read when it is asked for.

    Attributes
    ----------
    errors : dict
        The exception of each series that has no result.
    warnings : dict
        The warnings of each series that had some.
    paths : dict
        The file of each series, if there is a folder.
    """

    def __init__(self) -> None:
        self.errors: dict[Hashable, BaseException] = {}
        self.warnings: dict[Hashable, list[str]] = {}
        self._results: dict[Hashable, Inference] = {}

    @property
    def paths(self) -> dict[Hashable, Path]:
        """The file of each series."""
        return {name: path for name, path in self._results.items() if isinstance(path, Path)}

    def __getitem__(self, name: Hashable) -> Inference:
        if name in self.errors:
            raise KeyError(f"Series {name!r} has no result: {self.errors[name]}")
        result = self._results[name]
        return compat.load_trace(str(result)) if isinstance(result, Path) else result

    def _opened(self, name: Hashable) -> contextlib.AbstractContextManager[Inference]:
        """Give a trace, of which only the variables that are used are read from its file."""
        result = self._results[name]
        is_file = isinstance(result, Path)
        return compat.open_trace(str(result)) if is_file else contextlib.nullcontext(result)

    def __contains__(self, name: object) -> bool:
        return name in self._results

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def __repr__(self) -> str:
        failed, warned = len(self.errors), len(self.warnings)
        return f"<Fits: {len(self)} fitted, {failed} failed, {warned} with warnings>"
