"""The kinds of component that a predictor adds up. A new kind is a file here, and a name below."""

import importlib

from pymc_auxspline.components.base import Component

KINDS: dict[str, type[Component]] = {
    name: importlib.import_module(f"{__name__}.{name}").KIND
    for name in (
        "spline",
        "levels",
        "baseline",
        "surface",
        "linear",
        "group",
        "latent",
        "drift",
        "spikes",
        "mapped",
    )
}
