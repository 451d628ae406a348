"""What stochastic L-BFGS remembers about all its parameters together."""

from collections.abc import Iterator, Mapping, Sequence

from torch import Tensor

from nnopt.core.method import State
from nnopt.core.records import Records, fields_in, layout_of

SHARED_KEY = "shared"
"""The key of a tuple of one dict, in one parameter's state. Distributed checkpoints take a tuple whole."""


class SharedState:
    """One step's view of the shared state. It has three parts, which are lost at different changes of the model."""

    def __init__(self, states: Mapping[Tensor, State], params: Sequence[Tensor]) -> None:
        holder = next((param for param in params if SHARED_KEY in states.get(param, ())), None)
        if holder is None:
            holder = next((param for param in params if param.requires_grad), params[0])
            states[holder][SHARED_KEY] = ({},)
        self._stored: State = states[holder][SHARED_KEY][0]
        self._params, self._device = params, holder.device
        self.run = Records(self._stored.setdefault("run", {}), [], self._device)
        """The records that hold only numbers, and so outlast any change of the model."""

    def of_all_weights(self) -> Records:
        """Return the records that hold vectors of all the trainable weights."""
        return Records(self._stored.setdefault("weights", {}), layout_of(self._params), self._device)

    def of_pairs(self, covered: Sequence[Tensor]) -> Records:
        """Return the records that hold vectors of the weights that the pairs cover."""
        is_covered = set(covered)
        layout = [param.nbytes if param in is_covered else 0 for param in self._params]
        return Records(self._stored.setdefault("pairs", {}), layout, covered[0].device)

    def all_fields(self) -> Iterator[State]:
        """Yield the fields of each record that a step's numbers go into."""
        for part in ("run", "pairs"):
            yield from fields_in(self._stored.get(part, {}))

    def take_inherited_mean(self) -> dict[Tensor, Tensor]:
        """Remove and return each parameter's running mean gradient, which a state from before format 4 holds."""
        mean = self._stored.pop("inherited_mean", None)
        if mean is None:
            return {}
        params = [param for param in self._params if param.requires_grad]
        sizes = [param.numel() * (1 + param.is_complex()) for param in params]
        return dict(zip(params, mean.split(sizes))) if sum(sizes) == len(mean) else {}
