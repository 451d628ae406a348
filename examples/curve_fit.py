"""A peak on a falling background, fitted to counts, with error bars and a 95% band."""

import torch
from race import flags, new_figure, save
from torch import Tensor

import nnopt

NAMES = ("height", "centre", "width", "background", "decay length")
Z_95 = 1.96  # a normal variable lies within so many standard deviations with the chance 0.95

options = flags(seconds=0)


def curve(p: Tensor, energy: Tensor) -> Tensor:
    height, centre, width, background, length = p
    peak = height * torch.exp(-(((energy - centre) / width) ** 2) / 2)
    return peak + background * torch.exp(-energy / length)


torch.manual_seed(0)
energy, grid = (torch.linspace(0, 10, count, dtype=torch.float64) for count in (30, 300))
counts = torch.poisson(curve(energy.new_tensor([60, 5.5, 0.7, 120, 6]), energy))
p = energy.new_tensor([30, 5, 1, 100, 10]).requires_grad_()


def negative_log_likelihood() -> Tensor:
    expected = curve(p, energy)
    return (expected - counts * expected.log()).sum()


outcome = nnopt.minimize(nnopt.LevenbergMarquardt([p], bounds=(0, None)), negative_log_likelihood)
covariance = nnopt.covariance([p], negative_log_likelihood, absolute_sigma=True)
band = Z_95 * nnopt.standard_errors(lambda: curve(p, grid), [p], covariance)

print(outcome.status)
for name, value, error in zip(NAMES, p, covariance.diagonal().sqrt()):
    print(f"{name}: {value:.2f} ± {error:.2f}")

figure, (axes,) = new_figure(1)
fitted = curve(p.detach(), grid)
axes.fill_between(grid, fitted - band, fitted + band, alpha=0.3, label="95% band")
axes.plot(grid, fitted, label="fit")
axes.plot(energy, counts, "k.", label="counts")
axes.set(xlabel="energy", ylabel="counts")
axes.legend(frameon=False)
save(figure, options.out / "curve_fit.png")
