"""What a loss says about the noise in its data, for error bars and for the evidence."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from nnopt.core.devices import in_float64
from nnopt.core.ranks import Ranks
from nnopt.least_squares.loss.terms import Term


@dataclass
class Tally:
    """The counts and sums of a loss's residuals and labels."""

    residuals: float = 0
    """The number of residuals in all terms but the cross-entropies, without those that are masked out."""
    residual_square: float = 0.0
    labels: float = 0
    label_weight: float = 0.0
    """The sum of the weights with which the labels' cross-entropies enter the loss."""
    origins: set[str] = field(default_factory=set)
    """The kinds of loss that the terms came from, which are the values of their ``origin``."""

    def add(self, term: Term) -> None:
        self.origins.add(term.origin)
        if term.label_weights is None:
            self.residuals += int(term.scale.count_nonzero())
            self.residual_square += in_float64(term.residual).square().sum().item()
        else:
            self.labels += int(term.label_weights.count_nonzero())
            self.label_weight += term.label_weights.sum().item()

    @classmethod
    def pooled(cls, tallies: Sequence["Tally"]) -> "Tally":
        """Return the tally of the sum of some losses."""
        return cls(
            sum(each.residuals for each in tallies),
            sum(each.residual_square for each in tallies),
            sum(each.labels for each in tallies),
            sum(each.label_weight for each in tallies),
            set().union(*(each.origins for each in tallies)),
        )

    def of_all(self, ranks: Ranks) -> "Tally":
        """Return the tally of the mean of the ranks' losses."""
        own = [self.residuals, self.residual_square, self.labels, self.label_weight]
        residuals, square, labels, weight = ranks.totals(own)
        return Tally(residuals, square / ranks.count, labels, weight / ranks.count, self.origins)

    def dispersion(self, fitted_parameters: float) -> float:
        """Return the number that divides the loss into a negative log-likelihood. For squares it is the variance s²."""
        if self.labels:
            return self.label_weight / self.labels
        return self.residual_square / (self.residuals - fitted_parameters)
