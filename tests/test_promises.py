"""Old programs keep working, old traces keep opening, and imports point one way."""

import inspect
import re

import numpy as np
import pandas as pd
import pytest

import pymc_auxspline as pas
from pymc_auxspline import compat
from pymc_auxspline.numerics.term import FORMAT_VERSION
from tests.helpers import ROOT

TRACES = ROOT / "tests" / "traces"


def signatures():
    for name in pas.__all__:
        item = getattr(pas, name)
        item = (
            item.dist if name == "GenPareto" else item.__init__ if name.endswith("Step") else item
        )
        parameters = inspect.signature(item).parameters.values()
        bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
        yield f"{name}{inspect.Signature(bare)}"


def test_public_signatures():
    assert list(signatures()) == (ROOT / "tests" / "signatures.txt").read_text().splitlines()


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
@pytest.mark.parametrize("writer", ["pymc5", "pymc6"])
def test_saved_traces_open(version, writer):
    """Each holds simulated data: two periodic curves, and a step on 2020-01-21 in Tokyo."""
    idata = compat.load_trace(str(TRACES / f"format{version}_{writer}.nc"))
    assert int(idata.constant_data["f_format_version"].values.item()) == version
    for name in ("f", "g"):
        np.testing.assert_allclose(pas.predict(idata, name), idata.posterior[name], atol=1e-10)
    change = pas.changes(idata, "f").iloc[0]
    assert abs(
        change["location"] - pd.Timestamp("2020-01-20 12:00", tz="Asia/Tokyo")
    ) < pd.Timedelta(hours=12)
    assert change["size"] == pytest.approx(3, abs=0.3)
    assert pas.estimate(idata, "f", method="map")[-1] == pytest.approx(3, abs=0.3)


def test_a_newer_format_is_refused():
    idata = compat.load_trace(str(TRACES / "format1_pymc6.nc"))
    idata.constant_data["f_format_version"].values[...] = FORMAT_VERSION + 1
    with pytest.raises(ValueError, match="Upgrade"):
        pas.predict(idata, "f")


def test_imports_point_one_way():
    order = [
        "numerics",
        "moves",
        "inputs",
        "limits",
        "storage",
        "compat",
        "model",
        "steps",
        "results",
        "plots",
        "fitting",
    ]
    for path in (ROOT / "pymc_auxspline").rglob("*.py"):
        layer, source = (
            path.relative_to(ROOT / "pymc_auxspline").parts[0].removesuffix(".py"),
            path.read_text(),
        )
        if layer in order:
            used = set(re.findall(r"from pymc_auxspline\.(\w+)", source))
            for names in re.findall(r"from pymc_auxspline import (.*)", source):
                used |= set(names.split(", "))
            assert all(order.index(other) <= order.index(layer) for other in used), path
            if layer in ("numerics", "moves", "results", "plots"):
                assert not used & {"compat", "model", "steps"}, path
                assert not re.search(r"(import|from) (pymc|pytensor)\b", source), path
