"""Imports point one way, and heavy libraries load only where they are needed."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = [
    {"__main__"},
    {"cli"},
    {"pp", "pl", "datasets"},
    {"_loading"},
    {"cells"},
    {"shapes", "flow", "classifier"},
    {"procrustes"},
    {"_estimator"},
    {"engine", "io", "metrics", "_legacy"},
    {"_annotated", "_distances", "_threads"},
    {"exceptions", "_checks", "_messages", "_version"},
]
FEATURES = ("cells", "shapes", "flow", "classifier")
DEPTH = {package: depth for depth, layer in enumerate(LAYERS) for package in layer}
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in sorted((ROOT / "gbalign").rglob("*.py"))
}
# The top of the package hands out names lazily, so an import from it is one from the name's home.
HOMES = {
    alias.name: node.module
    for node in ast.walk(ast.parse(FILES.pop("gbalign").read_text("utf-8")))
    if isinstance(node, ast.ImportFrom)
    for alias in node.names
}


def imported_by(module):
    """Every module that a file imports, inside functions and for type checking too."""
    for node in ast.walk(ast.parse(FILES[module].read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{module} has a relative import"
            for alias in node.names:
                if (child := f"{node.module}.{alias.name}") in FILES:
                    yield child
                else:
                    yield HOMES[alias.name] if node.module == "gbalign" else node.module


@pytest.fixture(scope="module")
def graph():
    return {module: set(imported_by(module)) for module in FILES}


def package(module):
    return module.split(".")[1]


def test_imports_point_down_the_layers(graph):
    wrong = [
        (module, target)
        for module, targets in graph.items()
        for target in targets & FILES.keys()
        if package(target) != package(module) and DEPTH[package(target)] <= DEPTH[package(module)]
    ]
    assert wrong == []
    assert [module for module, targets in graph.items() if "gbalign" in targets] == []


def test_features_meet_only_where_cells_are_classified(graph):
    pairs = {
        (package(module), package(target)) for module in graph for target in graph[module] & FILES.keys()
    }
    assert {pair for pair in pairs if len(set(pair) & set(FEATURES)) == 2} <= {("cells", "classifier")}


@pytest.mark.parametrize("feature", FEATURES)
def test_a_feature_has_one_name_everywhere(feature):
    assert {
        f"gbalign.{feature}.estimator",
        f"gbalign.{feature}.model",
        f"gbalign.pl._{feature}",
    } <= FILES.keys()
    assert (ROOT / "tests" / feature).is_dir()
    assert (ROOT / "benchmarks" / feature).is_dir()


def test_imports_form_no_cycle(graph):
    assert set(TopologicalSorter(graph).static_order()) >= FILES.keys()


@pytest.mark.parametrize(
    ("packages", "libraries"),
    [
        ({"io", "metrics", "_legacy"}, {"jax", "numpyro", "gbalign.engine"}),
        ({"procrustes", "engine", "shapes", "flow", "classifier"}, {"anndata", "scanpy", "matplotlib"}),
        (DEPTH.keys(), {"benchmarks", "data_scripts", "tests", "harmonypy"}),
    ],
)
def test_layers_keep_from_libraries(graph, packages, libraries):
    prefixes = tuple(f"{library}." for library in libraries)
    wrong = [
        (module, target)
        for module, targets in graph.items()
        for target in targets
        if package(module) in packages and f"{target}.".startswith(prefixes)
    ]
    assert wrong == []


FRESH_PROCESS = """
import sys

def check(step, *libraries):
    loaded = [library for library in libraries if library in sys.modules]
    assert not loaded, f"{step} loads {loaded}"

import gbalign
check("import gbalign", "jax", "scanpy", "matplotlib", "sklearn")

import numpy as np
rng = np.random.default_rng(0)
specimens = rng.normal(size=(6, 2)) + rng.normal(scale=0.05, size=(20, 6, 2))
specimens[0, 0] = np.nan
gbalign.ShapeAligner().fit(specimens).transform()
check("fitting shapes", "jax", "scanpy", "matplotlib")

gbalign.pp.integrate(gbalign.datasets.simulated_cells(300), uncertainty_added="uncertainty")
check("fitting cells", "jax", "scanpy", "matplotlib")
"""


def test_importing_and_fitting_load_no_heavy_library():
    result = subprocess.run([sys.executable, "-c", FRESH_PROCESS], cwd=ROOT, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
