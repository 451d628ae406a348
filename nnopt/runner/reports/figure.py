"""Draw results with matplotlib, which is optional."""

import importlib.util
import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from nnopt.runner.result import Result, by_optimizer
from nnopt.runner.storage import write_atomically

FIGURE = "loss.png"
_LABELS = {
    "loss/train": "training loss",
    "loss/validation": "validation loss",
    "loss/test": "test loss",
    "error/test": "relative error",
    "accuracy/test": "test accuracy",
    "seconds": "seconds of training",
    "passes": "passes over the data",
}


def draw(
    axes: Any,
    runs: Mapping[str, Sequence[Result]],
    tag: str = "loss/train",
    against: str = "seconds",
    start: int = 0,
) -> None:
    """Draw the median of each label's runs, in a band from the least to the most, from epoch ``start``."""
    for number, (label, results) in enumerate(runs.items()):
        curves = [
            np.array([(r[against], r[tag]) for r in result.history[start:]], float).T for result in results
        ]
        x = np.unique(np.concatenate([curve[0] for curve in curves]))
        y = np.array([np.interp(x, *curve) for curve in curves])  # a run that stopped keeps its last value
        style = {"color": f"C{number % 10}", "linestyle": ("-", "--", ":")[number // 10 % 3]}
        axes.plot(x, np.median(y, 0), label=label, **style)
        if len(results) > 1:
            axes.fill_between(x, y.min(0), y.max(0), color=style["color"], alpha=0.15, linewidth=0)
    values = np.concatenate([line.get_ydata() for line in axes.lines])
    values, first = values[np.isfinite(values)], max(line.get_ydata()[0] for line in axes.lines)
    if not tag.startswith("accuracy") and len(values) and values.min() >= 0 < first:
        axes.set_yscale("log", nonpositive="mask")
        if values.max() > 10 * first:  # a divergence must not flatten the other curves
            axes.set_ylim(values[values > 0].min() / 2, 10 * first)
    axes.set(xlabel=_LABELS.get(against, against), ylabel=_LABELS.get(tag, tag))
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)


def save_comparison(results: Sequence[Result], folder: Path) -> None:
    if importlib.util.find_spec("matplotlib") is None:
        return
    from matplotlib.figure import Figure

    rows, scores = by_optimizer(results), results[0].history[0]
    tags: list[str] = [tag for tag in ("loss/train", "loss/validation", "loss/test") if tag in scores]
    if "loss/test" not in scores and "error/test" in scores:
        tags.append("error/test")
    figure = Figure((3 + 4.5 * len(tags), 4.5), dpi=120, layout="constrained")
    panels = figure.subplots(1, len(tags), squeeze=False)[0]
    times = [result.seconds for result in results if result.seconds]
    for axes, tag in zip(panels, tags):
        draw(axes, rows, tag)
        if times and max(times) > 10 * min(times):
            axes.set_xscale("log", nonpositive="mask")
    figure.suptitle(results[0].problem, parse_math=False)
    legend = figure.legend(panels[0].lines, [""] * len(rows), loc="outside right upper", frameon=False)
    for text, label in zip(legend.get_texts(), rows):  # as it stands, also with a $ or a leading underscore
        text.set(text=label, parse_math=False)
    figure.savefig(image := io.BytesIO(), format="png")
    write_atomically(folder / FIGURE, image.getbuffer())
