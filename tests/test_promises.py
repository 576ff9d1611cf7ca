"""Old programs keep working, old traces keep opening, and imports point one way."""

import ast
import collections
import graphlib
import inspect
import json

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
            item.dist
            if name in ("GenExtreme", "GenPareto", "ARNormal", "Outliers", "Spikes", "Walks")
            else item.__init__
            if name.endswith("Step")
            else item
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


@pytest.mark.parametrize("writer", ["pymc5", "pymc6"])
def test_format_1_gives_the_answers_that_it_gave(writer):
    """The answers are those of the release that wrote the traces, beyond the data too."""
    for case in json.loads((TRACES / "format1_answers.json").read_text())[writer]:
        idata = compat.load_trace(str(TRACES / case["file"]))
        for derivative, expected in enumerate(case["means"]):
            found = pas.predict(idata, case["name"], case["x"], derivative).mean(("chain", "draw"))
            np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize("version", range(2, FORMAT_VERSION + 1))
def test_a_saved_regression_and_a_saved_series_answer_as_they_did(version):
    answers = json.loads((TRACES / f"format{version}_answers.json").read_text())
    paths = (TRACES / f"format{version}_{kind}.nc" for kind in answers)
    regression, series = map(compat.load_trace, map(str, paths))
    found = pas.predict_y(regression, pd.DataFrame(answers["gam"]["rows"])).mean(("chain", "draw"))
    np.testing.assert_allclose(found, answers["gam"]["means"])
    found = pas.predict_y(series, answers["detect"]["x"]).mean(("chain", "draw"))
    np.testing.assert_allclose(found, answers["detect"]["means"])
    assert pas.changes(series)["first"].tolist() == [40] and pas.outliers(series)[10] > 0.9


def test_a_saved_surface_answers_as_it_did():
    """It holds simulated counts with extra zeros. Two of the rows lie beyond the data."""
    answers = json.loads((TRACES / "format3_surface.json").read_text())
    idata = compat.load_trace(str(TRACES / "format3_surface.nc"))
    found = pas.predict_y(idata, pd.DataFrame(answers["rows"])).mean(("chain", "draw"))
    np.testing.assert_allclose(found, answers["means"])


def test_a_saved_model_of_ones_own_still_describes_itself():
    """It holds simulated counts, with a curve, a slope, groups and an exposure."""
    idata = compat.load_trace(str(TRACES / "format4_own.nc"))
    np.testing.assert_allclose(pas.predict_y(idata), idata.posterior["mean"])


def imports():
    for path in (ROOT / "pymc_auxspline").rglob("*.py"):
        name = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        nodes = list(ast.walk(ast.parse(path.read_text())))
        found = {alias.name for n in nodes if isinstance(n, ast.Import) for alias in n.names}
        for node in (node for node in nodes if isinstance(node, ast.ImportFrom)):
            found |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
        yield name, found


def test_no_two_classes_share_a_name():
    names = collections.Counter(
        node.name.lstrip("_")
        for path in (ROOT / "pymc_auxspline").rglob("*.py")
        for node in ast.parse(path.read_text()).body
        if isinstance(node, ast.ClassDef)
    )
    assert len(names) > 100
    assert [name for name, count in names.items() if count > 1] == []


def test_imports_point_one_way():
    order = [
        "numerics",
        "sampler",
        "data",
        "compat",
        "traces",
        "model",
        "components",
        "families",
        "spec",
        "steps",
    ]
    order += ["results", "plots", "fitting", "sklearn"]
    graph = dict(imports())
    for name, found in graph.items():
        if (layer := name.split(".")[1]) in order:
            used = {one.split(".")[1] for one in found if one.startswith("pymc_auxspline.")}
            assert all(order.index(other) <= order.index(layer) for other in used), name
            if layer in ("numerics", "sampler", "data", "traces", "results", "plots"):
                assert "steps" not in used, name
                assert not {one.split(".")[0] for one in found} & {"pymc", "pytensor"}, name
    graphlib.TopologicalSorter(
        {name: found & set(graph) for name, found in graph.items()}
    ).prepare()
