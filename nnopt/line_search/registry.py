"""The option ``line_search_fn``: a name, or a configured rule stored as plain data."""

from dataclasses import asdict
from typing import Any

from nnopt.line_search import Armijo, Exact, Goldstein, StrongWolfe, Wolfe
from nnopt.line_search.line import LineSearch

RULES: dict[str, type[LineSearch]] = {
    "strong_wolfe": StrongWolfe,
    "wolfe": Wolfe,
    "armijo": Armijo,
    "goldstein": Goldstein,
    "exact": Exact,
}
_NAMES = {rule: name for name, rule in RULES.items()}
_DEFAULTS = {name: rule() for name, rule in RULES.items()}


def search_option(name: str, value: Any) -> str | dict[str, Any] | None:
    if type(value) in _NAMES:
        return {"rule": _NAMES[type(value)], **asdict(value)}
    rule = value.get("rule") if isinstance(value, dict) else value
    if value is not None and not (isinstance(rule, str) and rule in RULES):
        raise ValueError(
            f"{name} must be one of {', '.join(map(repr, RULES))}, None, or an object from "
            f"nnopt.line_search, got {value!r}"
        )
    search_of(value)
    return value


def search_of(option: str | dict[str, Any] | None) -> LineSearch | None:
    if isinstance(option, dict):
        return RULES[option["rule"]](**{key: value for key, value in option.items() if key != "rule"})
    return None if option is None else _DEFAULTS[option]
