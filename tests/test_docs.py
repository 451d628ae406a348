"""The examples of the README, the manual and the docstrings print what they show, and links lead somewhere."""

import doctest
import inspect
import math
import re
from pathlib import Path

import pytest

import nnopt
import nnopt.runner
from nnopt.runner.settings import Settings

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
OTHER_PAGES = [ROOT / "CHANGELOG.md", ROOT / "CONTRIBUTING.md"]

RECIPES = ROOT / "docs" / "libraries.md"
"""`ecosystem/test_libraries` runs these."""


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


MODULES = (nnopt, nnopt.line_search, nnopt.runner)
PUBLIC = {
    name: getattr(module, name) for module in MODULES for name in module.__all__ if name != "line_search"
}

NUMBER = r"(?<![\w.])(-?\d[\d,]*(?:\.\d+)?(?:e[-+]\d+)?)"
# A result of training, which a page writes with an exponent, depends on the processor's rounding by up to this factor.
ROUNDING_FACTOR = 5
TIMED = "<!-- timed -->"
"""Before an output, it says that the numbers and the order of the lines depend on the machine's speed."""


def examples_with_outputs(page):
    pattern = rf"^```python\n(.*?)^```\n(?:\n({TIMED}\n)?```text\n(.*?)^```)?"
    return re.findall(pattern, page.read_text(encoding="utf-8"), re.S | re.M)


def is_near(printed, shown):
    got, wanted = (float(number.replace(",", "")) for number in (printed, shown))
    if "e" in shown:
        return got * wanted > 0 and abs(math.log(got / wanted)) <= math.log(ROUNDING_FACTOR)
    last_digit = 10.0 ** -len(shown.partition(".")[2]) if "." in shown else 0
    return abs(got - wanted) <= 1.5 * last_digit


def agrees(printed, shown, is_timed=False):
    if is_timed:
        # A quick machine solves a problem before its time is up.
        got, wanted = (
            sorted(re.sub(f"{NUMBER}|finished|stalled", "#", text).split()) for text in (printed, shown)
        )
        return got == wanted
    got, wanted = (re.split(NUMBER, " ".join(text.split())) for text in (printed, shown))
    return got[::2] == wanted[::2] and all(map(is_near, got[1::2], wanted[1::2]))


@pytest.mark.parametrize(
    ("printed", "is_same"),
    [
        ("running, 3.37 and 2e-12", True),
        ("stalled, 3.36 and 5e-12", False),
        ("running, 3.38 and 5e-12", False),
        ("running, 3.36 and 5e-11", False),
        ("running, 3.36", False),
    ],
)
def test_an_output_may_differ_from_its_page_only_by_rounding(printed, is_same):
    assert agrees(printed, "running, 3.36 and 5e-12") == is_same


@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page) and page != RECIPES], ids=lambda page: page.name
)
def test_examples_print_what_the_page_shows(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for example, timed, shown in examples_with_outputs(page):
        exec(compile(example, str(page), "exec"), namespace)
        printed = capsys.readouterr().out
        assert agrees(printed, shown, bool(timed)), f"it printed\n{printed}in place of\n{shown}"


@pytest.mark.slow
def test_the_readmes_examples_print_what_it_says_without_their_changed_line(capsys):
    text, namespace = PAGES[0].read_text(encoding="utf-8"), {"__name__": "example"}
    outputs = re.findall(r"With the old line it\sprints `(.*?)`", text)
    for example, shown in zip(examples(PAGES[0]), outputs, strict=True):
        exec(re.sub(r"^# was: (.*)\n.*", r"\1", example, flags=re.M), namespace)
        assert agrees(printed := capsys.readouterr().out, shown), printed


@pytest.mark.parametrize("page", [*PAGES, *OTHER_PAGES], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(
        r"\]\((?!http)([\w./-]*)(?:#([\w-]+))?\)", page.read_text(encoding="utf-8")
    ):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings], (
                path
            )


@pytest.mark.parametrize("name", sorted(PUBLIC.keys() - {"RunnerError"}))
def test_a_docstrings_example_prints_what_it_shows(name):
    value = PUBLIC[name]
    test = doctest.DocTestParser().get_doctest(
        value.__doc__, dict(vars(inspect.getmodule(value))), name, None, 0
    )
    assert doctest.DocTestRunner().run(test) == (0, len(test.examples)) and test.examples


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
    without_options = {name: [] for name in ("Status", "RunnerError")}
    expected = {name: options(value) for name, value in PUBLIC.items() if name not in without_options}
    assert reference() == expected | without_options | {"Settings": options(Settings)}
