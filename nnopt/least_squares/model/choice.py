"""Whether a large problem's next model is sketched, matrix-free, or a check on a sketch.

A sketch wins where a few directions hold most of the curvature, as in a network. Conjugate gradients win where all
directions are alike, as in deblurring, and there no sketch is large enough. The shapes cannot tell the two apart. So
once a sketch looks unsuited, a few iterations of CG are tried, and the one that gained more for its cost goes on.
Costs are counted, not timed, so that runs can be repeated.
"""

from dataclasses import dataclass

from nnopt.core.records import Record

SKETCH = "sketch"
"""The usual stage: the shapes decide, so a large problem is sketched and a small one is solved exactly."""
MATRIX_FREE = "matrix-free"
"""Conjugate gradients are on trial against the sketch."""
CHECK = "check"
"""A sketch has found no step, and J itself must confirm that before a run may end."""

_FEW_CG_ITERATIONS = 5  # they show whether there is a step, and whether it comes cheaply
_EARNED_SKETCHES = 4  # after a win, CG may spend as much as this many sketched iterations before the next


@dataclass
class Choice(Record):
    key = "choice"

    kind: str = SKETCH
    """The stage: one of the three above."""
    sketch_rate: float = 0.0
    cg_rate: float | None = None
    """A rate is the last fall of log(loss) with that solver, for one backward pass of work."""
    sketch_passes: float = 0.0
    """The work of the last sketched iteration."""
    has_cg_won: bool = False
    cg_credit: float = 0.0
    """The backward passes that conjugate gradients may still spend without beating the sketch."""
    cg_iterations: int = _FEW_CG_ITERATIONS
    can_check: bool = True
    """False if J is too large for a dense solve, and the model does not allow a matrix-free one."""

    def change_to(self, kind: str) -> None:
        self.kind, self.cg_credit, self.cg_iterations = kind, 0.0, _FEW_CG_ITERATIONS

    def give_up_on_cg(self) -> None:
        """The model lacks the second derivatives that conjugate gradients need."""
        self.cg_rate, self.can_check = 0.0, self.kind != CHECK
        self.change_to(SKETCH)

    def forget(self) -> None:
        """What was learnt of one problem does not hold for the next."""
        self.cg_rate, self.has_cg_won, self.can_check = None, False, True

    def note_sketch(self, gain: float, passes: float, looks_unsuited: bool) -> None:
        self.sketch_rate, self.sketch_passes = gain / passes, passes
        if looks_unsuited and (self.cg_rate is None or self.cg_rate > self.sketch_rate):
            self.change_to(MATRIX_FREE)

    def note_matrix_free(self, gain: float, passes: float, most_iterations: int) -> None:
        self.cg_rate = gain / passes
        self.cg_credit -= passes
        self.cg_iterations = min(2 * self.cg_iterations, most_iterations)
        if self.cg_rate > self.sketch_rate:
            self.has_cg_won, self.cg_credit = True, _EARNED_SKETCHES * self.sketch_passes
        if self.cg_credit <= 0:
            self.change_to(SKETCH)
