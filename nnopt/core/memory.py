"""The memory budget of the methods that hold dense matrices."""

from nnopt.core.refusal import Refusal

DEFAULT_BUDGET = 2**30


def require_memory(needed: float, budget: float, what: str, way_out: str) -> None:
    if needed > budget:
        raise Refusal(
            f"{what} needs {_size(needed)} of memory, and memory_budget is {_size(budget)}; {way_out}, "
            "or raise memory_budget (in bytes)"
        )


def _size(count: float) -> str:
    power = next((power for power in (4, 3, 2, 1) if count >= 1024**power), 0)
    return f"{count / 1024**power:,.1f} {('bytes', 'KiB', 'MiB', 'GiB', 'TiB')[power]}"
