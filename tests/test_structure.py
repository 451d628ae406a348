"""Imports point one way."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "nnopt"


def imported_names(tree):
    """The full name of each import, wherever in the module it stands."""
    names = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "a relative import would escape this check"
            names += [f"{node.module}.{alias.name}" for alias in node.names]
    return names


def imported_folders(tree):
    """The first name under ``nnopt`` of each import."""
    names = imported_names(tree)
    return {name.partition(".")[2].partition(".")[0] for name in names if name.split(".")[0] == "nnopt"}


def only_reexports(tree):
    definitions = [node for node in tree.body if not isinstance(node, ast.Expr | ast.ImportFrom)]
    return len(definitions) == 1 and ast.unparse(definitions[0]).startswith("__all__ =")


@pytest.mark.parametrize(
    ("folder", "allowed"),
    [
        ("core", set()),
        ("line_search", {"core"}),
        ("first_order", {"core"}),
        ("quasi_newton", {"core", "line_search"}),
        ("least_squares", {"core", "line_search", "quasi_newton"}),
        ("error_bars", {"core", "least_squares", "classical"}),
        ("many_fits", {"core", "least_squares", "error_bars"}),
        ("classical", {"core", "line_search"}),
    ],
)
def test_a_folder_imports_only_those_below_it(folder, allowed):
    trees = [ast.parse(path.read_text(encoding="utf-8")) for path in (PACKAGE / folder).rglob("*.py")]
    imported = set().union(*(imported_folders(tree) for tree in trees if not only_reexports(tree)))
    assert imported - {folder} == allowed


LEAST_SQUARES_LAYERS = ["loss", "jacobian", "solvers", "model", "step"]


@pytest.mark.parametrize("layer", LEAST_SQUARES_LAYERS)
def test_a_layer_of_least_squares_imports_none_above_it(layer):
    sources = [path.read_text(encoding="utf-8") for path in (PACKAGE / "least_squares" / layer).glob("*.py")]
    imported = set(re.findall(r"nnopt\.least_squares\.(\w+)", "".join(sources)))
    assert layer in imported
    assert imported <= set(LEAST_SQUARES_LAYERS[: LEAST_SQUARES_LAYERS.index(layer) + 1])


def test_no_module_is_in_a_circle_of_imports():
    """Imports inside a function or under ``TYPE_CHECKING`` count too."""
    paths = {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
        for path in PACKAGE.rglob("*.py")
    }
    imports = {
        module: {
            name if name in paths else name.rpartition(".")[0]
            for name in imported_names(ast.parse(path.read_text(encoding="utf-8")))
        }
        for module, path in paths.items()
    }
    assert "nnopt.least_squares.loss.terms" in imports["nnopt.least_squares.loss.walk"]
    TopologicalSorter(imports).prepare()  # its error names the modules of a circle
