"""The package's modules form layers, in the order of docs/architecture.md, with no cycle."""

import ast
import graphlib
from pathlib import Path

ROOT = Path(__file__).parents[1]
LAYERS = [
    "geometry",
    "backends",
    "ops",
    "kernels",
    "engine",
    "autodiff",
    "solvers",
    "paths",
    "lifting",
    "images",
    "compat",
    "io",
    "cli",
]


def module_of(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


FILES = {module_of(path): path for path in (ROOT / "se2cuda").rglob("*.py")}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in FILES else node.module for name in names)


GRAPH = {name: set(imports(path)) & set(FILES) for name, path in FILES.items()}


def rank(module):
    """Private helpers come before all layers, and the package's own face after them."""
    layer = module.partition(".")[2].partition(".")[0]
    if layer in LAYERS:
        return LAYERS.index(layer)
    return len(LAYERS) - 1 if layer in ("", "__main__") else -1


def test_each_layer_uses_only_those_before_it():
    upward = [(a, b) for a, used in GRAPH.items() for b in used if rank(b) > rank(a)]
    assert not upward


def test_there_is_no_cycle():
    assert set(graphlib.TopologicalSorter(GRAPH).static_order()) == set(FILES)
