"""How the columns of a table become a network's inputs and targets, and the file that keeps this for prediction."""

import json
from dataclasses import asdict, dataclass, field
from itertools import pairwise
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from nnopt.core import formats
from nnopt.runner import storage
from nnopt.runner.errors import RunnerError
from nnopt.runner.problems.tabular.cells import MISSING, Column, distinct

NUMBER, DATE, CATEGORY = "number", "date", "category"
_FILE = "encoding.json"


@dataclass
class Feature:
    """One column. Its values are numbers, days or indices into the categories, and NaN where they are missing."""

    name: str
    kind: str
    mean: float = 0.0
    deviation: float = 1.0
    has_gaps: bool = False
    """Whether some training cells are missing. A second input then tells whether the number is missing."""
    categories: list[str] = field(default_factory=list)
    day_first: bool | None = None
    missing_codes: list[float] = field(default_factory=list)
    """The numbers, such as −9999, that stand for a missing cell."""

    @property
    def width(self) -> int:
        return len(self.categories) if self.kind == CATEGORY else 1 + self.has_gaps

    def indices(self, column: Column) -> np.ndarray:
        """Return the index of each cell's category. A category that training did not meet counts as missing."""
        codes, texts = distinct(column)
        known = {category: index for index, category in enumerate(self.categories)}
        return np.array([*(known.get(text, np.nan) for text in texts), np.nan])[codes]

    def without_codes(self, values: np.ndarray) -> np.ndarray:
        return np.where(np.isin(values, self.missing_codes), np.nan, values)

    def standardised(self, values: np.ndarray) -> np.ndarray:
        return (values - self.mean) / self.deviation

    def write(self, values: np.ndarray, inputs: np.ndarray) -> None:
        """Write the values into this feature's inputs, which must be zero.

        So a missing number is the mean, and a missing category is none.
        """
        is_missing = np.isnan(values)
        if self.kind == CATEGORY:
            inputs[np.flatnonzero(~is_missing), values[~is_missing].astype(int)] = 1
            return
        inputs[:, 0] = np.where(is_missing, 0, self.standardised(values))
        if self.has_gaps:
            inputs[:, 1] = is_missing


def categories_of(column: Column) -> list[str]:
    return sorted(set(distinct(column)[1]).difference(MISSING))


@dataclass
class Encoding:
    features: list[Feature]
    target: Feature
    hidden_widths: list[int]

    @property
    def widths(self) -> list[int]:
        """The widths of the network's layers, from the inputs to the outputs."""
        outputs = len(self.target.categories) if self.target.kind == CATEGORY else 1
        return [sum(feature.width for feature in self.features), *self.hidden_widths, outputs]

    def network(self) -> nn.Module:
        layers = [layer for sizes in pairwise(self.widths) for layer in (nn.Linear(*sizes), nn.Tanh())]
        return nn.Sequential(*layers[:-1])

    def inputs(self, values: dict[str, np.ndarray], rows: np.ndarray) -> Tensor:
        inputs, start = np.zeros((len(rows), self.widths[0]), np.float32), 0
        for feature in self.features:
            feature.write(values[feature.name][rows], inputs[:, start : start + feature.width])
            start += feature.width
        return torch.from_numpy(inputs)

    def targets(self, values: np.ndarray) -> Tensor:
        if self.target.kind == CATEGORY:
            return torch.from_numpy(values).long()
        return torch.from_numpy(self.target.standardised(values)).float()[:, None]

    def save(self, folder: Path) -> None:
        content = {"format": formats.ENCODING.version, **asdict(self)}
        storage.write_atomically(folder / _FILE, json.dumps(content, indent=1).encode())

    @classmethod
    def load(cls, folder: Path) -> "Encoding":
        path = folder / _FILE
        try:
            content = dict(json.loads(path.read_bytes()))
            content = storage.migrated(formats.ENCODING, content, content.pop("format"), str(path))
            features = [Feature(**feature) for feature in content["features"]]
            return cls(features, Feature(**content["target"]), content["hidden_widths"])
        except (OSError, ValueError, KeyError, TypeError) as error:
            runs = sorted(str(each.parent) for each in folder.glob(f"*/{_FILE}"))
            example = f"one of {', '.join(runs)}" if runs else "runs/data-001/adam"
            raise RunnerError(
                f"{path} is missing or damaged; give the folder of one finished run on a table, as {example}"
            ) from error
