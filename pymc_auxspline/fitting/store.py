"""The results of `fit_many`, in memory or in a folder."""

import hashlib
import os
import re
from collections.abc import Callable, Hashable, Iterator, Mapping
from pathlib import Path

import numpy as np

from pymc_auxspline import compat
from pymc_auxspline.compat import Inference
from pymc_auxspline.spec.record import Spec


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

    def __contains__(self, name: object) -> bool:
        return name in self._results

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def __repr__(self) -> str:
        failed, warned = len(self.errors), len(self.warnings)
        return f"<Fits: {len(self)} fitted, {failed} failed, {warned} with warnings>"


def name_text(name: Hashable) -> str:
    """Spell a name in a way that does not depend on the container that it came from."""
    if isinstance(name, tuple):
        return f"({', '.join(map(name_text, name))})"
    return repr(name.item() if isinstance(name, np.generic) else name)


def path_for(folder: Path, name: Hashable, spec: Spec, settings: object) -> Path:
    """Name a trace's file after its series, and after everything that its draws depend on."""
    digest = hashlib.sha256(name_text(name).encode())
    constants = spec.all_constants()
    _digest([spec.y, spec.labels, constants.values, constants.coords, settings], digest.update)
    readable = re.sub(r"[^A-Za-z0-9_]+", "-", str(name)).strip("-")[:60] or "series"
    return folder / f"{readable}-{digest.hexdigest()[:20]}.nc"


def _digest(value: object, add: Callable[[bytes], None]) -> None:
    if isinstance(value, np.ndarray):
        add(f"{value.dtype}{value.shape}".encode() + value.tobytes())
    elif isinstance(value, dict | list | tuple):
        for part in sorted(value.items()) if isinstance(value, dict) else value:
            _digest(part, add)
    else:
        add(f"{value!r},".encode())


def saved_warnings(path: Path) -> list[str] | None:
    """Return the warnings that were saved with a trace, or None if it is absent or damaged."""
    import h5netcdf

    try:
        with h5netcdf.File(path, "r") as file:
            return str(file["posterior"].attrs["warnings"]).splitlines()
    except (OSError, KeyError):
        return None


def write_whole(path: Path, content: bytes) -> None:
    """Write a file so that an interruption leaves either all of it or none."""
    partial = path.with_suffix(f".{os.getpid()}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
