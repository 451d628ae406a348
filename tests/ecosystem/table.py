"""The table of docs/compatibility.md. The tests take what they expect from its cells."""

from pathlib import Path

import nnopt
from tests.methods import METHODS, Method

PAGE = Path(__file__).parents[2] / "docs" / "compatibility.md"
ROWS = {
    cells[0]: cells[1:]
    for line in PAGE.read_text(encoding="utf-8").splitlines()
    if len(cells := [cell.strip() for cell in line.strip("|").split("|")]) == 4 and cells[1].startswith("yes")
}


def cell(tool, method):
    """Its first word: "yes", "refused" or "ignored"."""
    return ROWS[tool][2 if method.is_second_order else int(method.closure)].split()[0].strip(",:;")


IN_THE_TABLE = [method for method in METHODS if not method.stochastic]
IN_THE_TABLE.append(
    Method(nnopt.StochasticLBFGS, stochastic=True)
)  # the tools pass a closure if they have one
ONE_OF_EACH = list({method.cls: method for method in reversed(IN_THE_TABLE)}.values())
