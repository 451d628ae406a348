"""The Python examples of the README and the manual run as they stand, and their links lead somewhere."""

import doctest
import inspect
import re
from pathlib import Path

import pytest

import nnopt
import nnopt.runner
from nnopt.runner.settings import Settings

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

RECIPES = ROOT / "docs" / "libraries.md"
"""`ecosystem/test_libraries` runs these."""


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page) and page != RECIPES], ids=lambda page: page.name
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for example in examples(page):
        exec(compile(example, str(page), "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!http)([\w./-]+)(?:#[\w-]+)?\)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.parametrize("function", [nnopt.covariance, nnopt.standard_errors, nnopt.fit_many])
def test_a_docstrings_example_prints_what_it_shows(function):
    (example,) = doctest.DocTestFinder().find(function)
    assert doctest.DocTestRunner().run(example) == (0, len(example.examples)) and example.examples


def reference():
    """For each heading of the reference, the option and the default in each row of its table."""
    sections = re.split(r"^### ", (ROOT / "docs" / "reference.md").read_text(encoding="utf-8"), flags=re.M)[
        1:
    ]
    return {text.split()[0]: re.findall(r"^\| `(\w+)` \| (.*?) \| \S", text, re.M) for text in sections}


def options(function):
    def shown(default):
        if default is inspect.Parameter.empty:
            return "required"
        return "`{}`" if repr(default) == "<factory>" else f"`{default!r}`".replace("'", '"')

    parameters = inspect.signature(function).parameters.values()
    return [(each.name, shown(each.default)) for each in parameters if each.kind is not each.VAR_KEYWORD]


def test_the_reference_has_each_public_name_with_the_options_and_defaults_of_the_code():
    modules = (nnopt, nnopt.line_search, nnopt.runner)
    public = {name: getattr(module, name) for module in modules for name in module.__all__}
    del public["line_search"]
    without_options = {name: [] for name in ("Status", "RunnerError")}
    expected = {name: options(value) for name, value in public.items() if name not in without_options}
    assert reference() == expected | without_options | {"Settings": options(Settings)}
