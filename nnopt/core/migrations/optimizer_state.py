"""Migrations of an optimizer's ``{"state": ..., "param_groups": ...}``.

They spell out the names of both versions, so that they stay right when the records change again.
"""

import math
from typing import Any

_Fields = dict[str, str]
"""A record's field for each key of version 1."""


def _unchanged(*names: str) -> _Fields:
    return {name: name for name in names}


_EVERY_METHOD: dict[str, _Fields] = {
    "progress": _unchanged(
        "first_loss",
        "first_gradient_norm",
        "least_loss",
        "least_gradient_norm",
        "last_loss",
        "last_gradient_norm",
        "last_options",
        "productive",
        "idle",
        "slight",
    ),
    "retreat": {"retreat": "factor"},
}
_SKIPPED = {"skipped_pairs": {"skipped_pairs": "count"}}
_PAIRS = {
    "pairs": {
        "history_size": "capacity",
        "pairs": "added",
        "s": "s",
        "y": "y",
        "inverse_cpu": "inverse",
        "weights_cpu": "diagonal",
    }
}
_LINEARIZATION = {"linearization": {"precise": "needs_precision", "unfuses": "unfuses"}}
_LAST_STEP = {"last_step": {"promised": "predicted_decrease"}}
_FORCING = {"forcing": _unchanged("largest_gradient_norm")}

_RECORDS_BY_METHOD: dict[str, dict[str, _Fields]] = {
    "BFGS": _SKIPPED | {"inverse_hessian": {"inverse": "matrix"}},
    "LBFGS": _SKIPPED
    | _PAIRS
    | {"initial_matrix": _unchanged("gamma")}
    | {"projection": {"products_cpu": "products", "products_at": "point"}},
    "StochasticLBFGS": _SKIPPED
    | _PAIRS
    | {"averages": _unchanged("steps", "mean", "root_square")}
    | {"pair_start": {"earlier": "x", "earlier_step": "step"}}
    | {"step_control": _unchanged("gamma", "trust")}
    | {"snapshot": {"anchor": "x", "full_gradient": "gradient", "full_loss": "loss", "pace": "pace"}},
    "GaussNewton": _LINEARIZATION,
    "LevenbergMarquardt": _LINEARIZATION
    | {"damping": {"damping": "next", "last_damping": "last", "floor": "floor", "ended": "has_ended"}}
    | {"scaling": {"columns": "column_squares", "rescaled": "is_switched"}},
    "SteepestDescent": _LAST_STEP,
    "ConjugateGradient": _LAST_STEP
    | {"conjugacy": _unchanged("x", "gradient", "direction", "restarts") | {"run": "since_restart"}},
    "CoordinateDescent": {"sweep": _unchanged("place")},
    "Newton": _FORCING | {"kept_hessian": _unchanged("factor", "age")},
    "TrustRegionNewton": _FORCING | {"trust_region": _unchanged("radius")},
    "ActiveSet": {"bfgs_matrix": {"matrix_cpu": "matrix"}},
}


def into_records(saved: dict[str, Any]) -> dict[str, Any]:
    """Version 1 to 2: a closure method's one flat dict becomes a record for each mechanism.

    Keys that the method did not write belong to a user's subclass, and stay where they are.
    """
    records = _EVERY_METHOD | _RECORDS_BY_METHOD.get(saved["param_groups"][0]["nnopt_method"], {})
    states = {key: _sorted_into(records, state) for key, state in saved["state"].items()}
    return saved | {"state": states}


def _sorted_into(records: dict[str, _Fields], state: dict[str, Any]) -> dict[str, Any]:
    if "layout" not in state:  # that of a first-order method
        return state
    rest, stored = dict(state), {}
    for record, fields in records.items():
        values = {new: rest.pop(old) for old, new in fields.items() if old in rest}
        if values:
            stored[record] = values
    return rest | {"nnopt_records": stored}


def with_initial_matrix(saved: dict[str, Any]) -> dict[str, Any]:
    """Version 2 to 3: `StochasticLBFGS` has a choice of initial matrix, and begins with short steps.

    An older run keeps its diagonal matrix. If it has begun, it keeps its full steps too.
    """
    if saved["param_groups"][0]["nnopt_method"] != "StochasticLBFGS":
        return saved
    states = dict(saved["state"])
    for key, state in saved["state"].items():
        if state.get("nnopt_records", {}).get("averages", {}).get("steps"):
            caution = {"has_begun": True, "size": 1.0, "gain": math.inf, "first_loss": math.inf}
            states[key] = state | {"nnopt_records": state["nnopt_records"] | {"caution": caution}}
    groups = [group | {"initial_matrix": "diagonal"} for group in saved["param_groups"]]
    return saved | {"state": states, "param_groups": groups}


_NEW_OPTIONS = {"weight_decay": 0, "maximize": False}


def with_preconditioners(saved: dict[str, Any]) -> dict[str, Any]:
    """Version 3 to 4: `StochasticLBFGS` has a weight decay, and a preconditioner for each parameter.

    A run keeps its pairs, its snapshot, its mean gradient and the length of its steps. The second moments are in other
    coordinates now, so the next steps gather them again.
    """
    if saved["param_groups"][0]["nnopt_method"] != "StochasticLBFGS":
        return saved
    migrated = saved | {
        "state": {key: _with_shared_state(state) for key, state in saved["state"].items()},
        "param_groups": [_NEW_OPTIONS | group for group in saved["param_groups"]],
    }
    if "defaults" in saved:  # a pickle
        matrix = saved["param_groups"][0]["initial_matrix"]
        migrated["defaults"] = _NEW_OPTIONS | {"initial_matrix": matrix} | saved["defaults"]
    return migrated


def _with_shared_state(state: dict[str, Any]) -> dict[str, Any]:
    if "layout" not in state:
        return state
    rest = dict(state)
    layout, records = rest.pop("layout"), rest.pop("nnopt_records", {})

    def part(*names: str) -> dict[str, Any]:
        return {"layout": layout, "nnopt_records": {name: records[name] for name in names if name in records}}

    run: dict[str, Any] = {"pair_counts": {"skipped": records.get("skipped_pairs", {}).get("count", 0)}}
    mean = records.get("kronecker", {}).get("mean")
    if mean is None:
        mean = records.get("averages", {}).get("mean")
    if size := records.get("caution", {}).get("size"):
        run["step_size"] = {"first_share": min(size, 1.0)}
    shared = {
        "run": {"layout": [], "nnopt_records": run},
        "weights": part("snapshot", "last_move"),
        "pairs": part("pairs"),
        "inherited_mean": mean,
    }
    return rest | {"shared": (shared,)}


def with_verdicts_and_balance(saved: dict[str, Any]) -> dict[str, Any]:
    """Version 4 to 5: a closure method remembers its test of a minimum, and Levenberg-Marquardt can balance its terms.

    An older run has yet to take that test, and goes on without balancing. Its ways to a step compete anew.
    """

    def migrated(state: dict[str, Any]) -> dict[str, Any]:
        records = dict(state.get("nnopt_records", {}))
        if "progress" not in records:
            return state
        untested: dict[str, Any] = {"first_weights": None, "verdict": None, "untested": None, "probes": []}
        records["progress"] = untested | records["progress"]
        if "linearization" in records:
            fitted = max(records["progress"].get("last_loss") or 0.0, 0.0)
            records["linearization"] = {"fitted_height": fitted} | records["linearization"]
        records.pop("choice", None)
        records.pop("hybrid", None)
        return state | {"nnopt_records": records}

    def with_option(options: dict[str, Any]) -> dict[str, Any]:
        return {"balance": False} | options if "geodesic" in options else options

    changed = {
        "state": {key: migrated(state) for key, state in saved["state"].items()},
        "param_groups": list(map(with_option, saved["param_groups"])),
    }
    return saved | changed | ({"defaults": with_option(saved["defaults"])} if "defaults" in saved else {})
