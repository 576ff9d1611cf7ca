"""The files in which `fit_many` keeps its traces."""

import hashlib
import os
import re
from collections.abc import Callable, Hashable
from pathlib import Path

import numpy as np

from pymc_auxspline.spec.record import Spec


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
