"""The correct digits of LM's defaults on NIST's nonlinear regressions, beside SciPy's least_squares."""

import nist_strd
import numpy as np
import scipy.optimize
import torch
from study import Study
from torch import Tensor

import nnopt


def with_nnopt(fit: nist_strd.Fit, start: Tensor) -> Tensor:
    b = start.clone().requires_grad_()
    nnopt.minimize(nnopt.LevenbergMarquardt([b]), lambda: fit.residuals(b))
    return b.detach()


def with_scipy(fit: nist_strd.Fit, start: Tensor, **options: float) -> Tensor:
    """It gets the exact Jacobian too."""
    jacobian = torch.func.jacrev(fit.residuals)
    with np.errstate(all="ignore"):
        found = scipy.optimize.least_squares(
            lambda b: fit.residuals(torch.tensor(b)).numpy(),
            start.numpy(),
            lambda b: jacobian(torch.tensor(b)).numpy(),
            **options,
        )
    return torch.tensor(found.x)


SOLVERS = {
    "nnopt": (with_nnopt, {}, "o"),
    "SciPy, defaults": (with_scipy, {}, "x"),
    "SciPy, tight tolerances": (
        with_scipy,
        {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "max_nfev": 10_000},
        "+",
    ),
}


def main() -> None:
    study = Study("nist", __doc__)
    fits = [nist_strd.load(name) for name in sorted(nist_strd.MODELS)[: 3 if study.quick else None]]
    axes = study.panels(1, size=(11, 4))
    for label, (solve, options, marker) in SOLVERS.items():
        digits = [fit.digits(solve(fit, start, **options)) for fit in fits for start in fit.starts]
        summary = f"{label}: {sum(value >= 6 for value in digits)} of {len(digits)}"
        print(f"{summary} with six digits; the median is {np.median(digits):.1f}")
        axes.plot(np.arange(len(digits)) / 2 - 0.25, digits, marker, label=summary, fillstyle="none")
        with study.writer(label.replace(", ", "-").replace(" ", "-")) as writer:
            for case, value in enumerate(digits):
                writer.add_scalar("digits", value, case)
    axes.axhline(6, color="k", linewidth=0.8)
    axes.set_xticks(range(len(fits)), [fit.name for fit in fits], rotation=60, ha="right")
    axes.set(
        title="NIST's nonlinear regressions, each from both starts",
        ylabel="correct digits of the worst parameter",
    )
    study.figure.legend(loc="outside lower center", ncols=3, frameon=False)
    study.finish()


if __name__ == "__main__":
    main()
