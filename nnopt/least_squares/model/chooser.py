"""Decide which solver each model gets. Outside this folder, no code asks which kind a model has.

`plan` decides from the shapes and the budget, and `choice` keeps the score between a sketch and conjugate gradients.
This module asks both, and tells them how each step went.
"""

import math
from dataclasses import dataclass

from nnopt.core.flat import FlatView
from nnopt.core.method import Group
from nnopt.core.ranks import Ranks
from nnopt.core.records import Record, Records
from nnopt.least_squares.model.choice import CHECK, MATRIX_FREE, SKETCH, Choice
from nnopt.least_squares.model.model import GaussNewtonModel
from nnopt.least_squares.model.plan import LEAST_SKETCHED, LEAST_SKETCHED_BATCH, Request, Size
from nnopt.least_squares.solvers.interface import SolveReport
from nnopt.least_squares.solvers.sketch_size import Sketching

_LEAST_SHARE_LEFT = 1e-16  # of the loss, which keeps its logarithm finite


@dataclass
class Linearization(Record):
    """What earlier iterations have shown about how the next model must be built."""

    key = "linearization"

    needs_precision: bool = False
    """Whether the damping is too small for the plain solve. See `plan.Request`."""
    unfuses: bool = False
    """Whether the closure has a fused recurrent layer."""
    rows: int = 0
    width: int = 0
    """The size of the last model."""
    has_warned: bool = False
    """Of a slow Jacobian."""
    is_on_minibatches: bool = False
    """Whether the loss has changed before it was minimised."""

    @property
    def least_sketched(self) -> int:
        return LEAST_SKETCHED_BATCH if self.is_on_minibatches else LEAST_SKETCHED


def is_matrix_free(model: GaussNewtonModel) -> bool:
    return model.solver_name == "cg"


def _is_sketch(model: GaussNewtonModel) -> bool:
    return model.solver_name == "sketch"


class SolverChooser:
    """Lives for one step. ``may_sketch`` says whether ``solver="auto"`` may take a sketch."""

    def __init__(self, options: Group, records: Records, may_sketch: bool) -> None:
        self._options, self._may_sketch = options, may_sketch
        self.record, self._sketching, self._choice = (
            records[Linearization],
            records[Sketching],
            records[Choice],
        )

    # Before a model is built

    def request(self, flat: FlatView, ranks: Ranks) -> Request:
        options, record, choice = self._options, self.record, self._choice
        solver, buckets = options["solver"], self._sketching.buckets
        if choice.kind == CHECK and solver == "sketch":
            solver = "auto"
        elif choice.kind == CHECK and solver == "auto" and choice.has_cg_won:
            solver = "cg"
        if choice.kind == CHECK or not (self._may_sketch or solver == "sketch"):
            buckets = 0
        return Request(
            solver=solver,
            memory_budget=float(options["memory_budget"]),
            weights=flat.size,
            dtype=flat.dtype,
            has_float64=flat.device.type != "mps",
            ranks=ranks.count,
            needs_precision=record.needs_precision or not options["damping"],
            buckets=buckets,
            last_size=Size(record.rows, record.width),
            choice=choice.kind,
            least_sketched=record.least_sketched,
        )

    def solver_options(self) -> Group:
        """The user's options, with fewer iterations for conjugate gradients that are only being tried."""
        if self._choice.kind == SKETCH:
            return self._options
        return self._options | {"max_cg_iter": min(self._options["max_cg_iter"], self._choice.cg_iterations)}

    @property
    def seed(self) -> int:
        return self._sketching.draws

    def has_overestimated(self, model: GaussNewtonModel) -> bool:
        """The plan goes by the last model's size, or with several ranks by a guess, and this one may be smaller."""
        is_inexact = _is_sketch(model) or self._choice.kind == MATRIX_FREE
        least_sketched = self.record.least_sketched
        was_large = not 0 < self.record.rows < least_sketched
        is_small = 0 < model.residuals < least_sketched
        return self._options["solver"] == "auto" and is_inexact and was_large and is_small

    # Around a step

    def begin_step(self, model: GaussNewtonModel) -> bool:
        """Returns whether the model is provisional: it only stands in for J, so its failure must not end a run."""
        self._sketching.draws += _is_sketch(model)
        return _is_sketch(model) or (is_matrix_free(model) and self._choice.kind == MATRIX_FREE)

    def note_exact_step(self) -> None:
        if self._choice.kind != SKETCH:
            self._choice.change_to(SKETCH)

    def note_provisional_step(self, model: GaussNewtonModel, report: SolveReport, progress: float) -> None:
        """``progress`` is the share of the loss that the step gained."""
        gain = -math.log(max(1 - progress, _LEAST_SHARE_LEFT))
        if (sketch := report.sketch) is None:
            self._choice.note_matrix_free(gain, report.cg_iterations, self._options["max_cg_iter"])
            return
        self._sketching.resize(sketch, progress)
        # The matrix-free solve would hold the graphs of all chunks at once.
        if self._options["solver"] == "auto" and model.chunks == 1:
            self._choice.note_sketch(gain, sketch.work.passes_with(sketch.buckets), sketch.looks_unsuited)

    def note_provisional_failure(self, model: GaussNewtonModel) -> None:
        """Conjugate gradients fall back on a sketch, and a sketch on J itself."""
        if is_matrix_free(model):
            self._choice.cg_rate = 0.0
        self._choice.change_to(SKETCH if is_matrix_free(model) else CHECK)
