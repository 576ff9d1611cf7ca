"""Finding a trace's terms by the names of their constants."""

import xarray as xr

_SURFACE, _VERSION = "_surface_settings", "_format_version"


def spline_names(constants: xr.Dataset) -> list[str]:
    """Return the names of all of a trace's splines, in the order in which they were made.

    Zarr does not keep the order of variables, so from format 3 on each term saves its place.
    """
    names = [key.removesuffix(_VERSION) for key in map(str, constants) if key.endswith(_VERSION)]
    places = {name: constants.variables.get(f"{name}_place") for name in names}
    return sorted(names, key=lambda name: 0 if (own := places[name]) is None else own.values.item())


def surface_names(constants: xr.Dataset) -> list[str]:
    """Return the names of a trace's surfaces."""
    keys = map(str, constants.coords)
    return sorted(key.removesuffix(_SURFACE) for key in keys if key.endswith(_SURFACE))


def margin_names(surface: str) -> tuple[str, str]:
    """Return the names of a surface's two splines."""
    return f"{surface}_u", f"{surface}_v"


def term_names(constants: xr.Dataset) -> list[str]:
    """Return the names of the splines that are no part of a surface."""
    margins = {name for surface in surface_names(constants) for name in margin_names(surface)}
    return [name for name in spline_names(constants) if name not in margins]
