"""An operator: a DeepONet learns to solve u′ = f with u(0) = 0, from the values of f at 16 sensors."""

import torch
import torch.nn.functional as F
from race import flags, new_figure, save, show_curves, train
from torch import Tensor, nn

import nnopt

options = flags(seconds=10)
sensors, places = torch.linspace(0, 1, 16, dtype=torch.float64), torch.linspace(0, 1, 50, dtype=torch.float64)


def examples(count: int) -> tuple[Tensor, Tensor]:
    """Random sums of cosines at the sensors, and their integrals at the places."""
    waves = torch.tensor([[1.0], [3.0], [6.0], [9.0]], dtype=torch.float64)
    amplitudes = torch.randn(count, len(waves), dtype=torch.float64) / 2
    return amplitudes @ torch.cos(waves * sensors), amplitudes @ (torch.sin(waves * places) / waves)


class DeepONet(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.branch = nn.Sequential(nn.Linear(len(sensors), 16), nn.Tanh(), nn.Linear(16, 8))
        self.trunk = nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 8))

    def forward(self, f: Tensor) -> Tensor:
        return self.branch(f) @ self.trunk(4 * places[:, None] - 2).T


torch.manual_seed(0)
(f, u), (fresh_f, fresh_u) = examples(100), examples(100)


def loss() -> Tensor:
    return F.mse_loss(model(f), u)


@torch.no_grad()
def error() -> float:
    return ((model(fresh_f) - fresh_u).norm() / fresh_u.norm()).item()


curves = {}
torch.manual_seed(0)
model = DeepONet().double()
adam = torch.optim.Adam(model.parameters(), lr=0.01, fused=True)
curves["torch.optim.Adam"] = train(adam, loss, error, options.seconds, has_schedule=True)

torch.manual_seed(0)
model = DeepONet().double()
optimizer = nnopt.LevenbergMarquardt(model.parameters())
curves["nnopt.LevenbergMarquardt"] = train(optimizer, loss, error, options.seconds)
print(optimizer.describe_jacobian())

figure, (left, right) = new_figure(2)
left.plot(places, fresh_u[:5].T, color="lightgray", linewidth=5)
left.plot(places, model(fresh_f[:5]).detach().T)
left.set(xlabel="x", ylabel="u", title="five fresh functions; the truth is grey")
show_curves(right, curves, "error on fresh functions")
save(figure, options.out / "deeponet.png")
