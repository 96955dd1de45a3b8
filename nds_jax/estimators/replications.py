"""What the bootstrap leaves: its replications, and standard errors from their values."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nds_jax.batch.rows import Context
from nds_jax.data.clusters import NOUNS
from nds_jax.estimators.category.equation import CategoryCoefficients
from nds_jax.models.base import Model, Params
from nds_jax.stats.standard_errors import StandardErrors, combine_variances


class Replications(NamedTuple):
    params: Params  # stacked on a first axis
    grouping: np.ndarray  # (R,) which of `groupings` weighted each replication
    groupings: tuple[str, ...]  # one; or units, blocks of periods and their cells, for two-way clustering
    clusters: tuple[int, ...]  # how many each grouping has
    failed: int
    is_less_shrunk: bool = False  # so that their mean's distance from the estimate shows the shrinkage's bias
    carryovers: np.ndarray | None = None  # (R, G + 1) for `Carryover.redrawn`
    categories: CategoryCoefficients | None = None  # of the upper-level equation, stacked
    step: float = 1.0  # each lies this fraction of the way from their centre to where its weights would take it

    @property
    def scheme(self) -> str:
        """The value of `resample` that gives these groupings."""
        return self.groupings[0] if len(self.groupings) == 1 else "both"

    def stretched(self, factor: float, count: int | None = None) -> "Replications":
        """The first so many, or all, each that many times as far from the centre of all."""

        def moved(values: np.ndarray) -> np.ndarray:
            if values.dtype.kind != "f" or (values == values[0]).all():
                return values[:count]
            centre = values.mean(axis=0, dtype=float)
            return (centre + factor * (values[:count] - centre)).astype(values.dtype)

        parts = {name: jax.tree.map(moved, getattr(self, name)) for name in ("params", "carryovers", "categories")}
        return self._replace(**parts, grouping=self.grouping[:count], step=self.step * factor)

    def describe(self) -> str:
        over = " and ".join(
            f"{count:,} {NOUNS[name]}" for name, count in zip(self.groupings[:2], self.clusters, strict=False)
        )
        return f"{len(self.grouping):,} replications of {over}" + (
            f"; {self.failed} more failed" if self.failed else ""
        )


def bootstrap_errors(replications: Replications, estimate: np.ndarray, draws: Iterable[np.ndarray]) -> StandardErrors:
    """Standard errors from a vector's value in each replication, with the bias of the shrinkage where that can be seen.

    Each grouping has replications of its own, since one set of product weights would count the cells three times.
    """
    counts = np.bincount(replications.grouping)[:, None]
    sums = np.zeros((2, len(counts), estimate.size))
    for grouping, draw in zip(replications.grouping, draws, strict=True):
        sums[:, grouping] += draw - estimate, (draw - estimate) ** 2
    clusters = np.array(replications.clusters)
    # With n clusters, exponential weights give a mean (n − 1)/(n + 1) of its usual estimated variance.
    variances = (
        np.maximum(sums[1] - sums[0] ** 2 / counts, 0) / (counts - 1) * ((clusters + 1) / (clusters - 1))[:, None]
    )
    se, degrees_of_freedom = combine_variances(variances / replications.step**2, clusters)
    bias = sums[0].sum(axis=0) / counts.sum() if replications.is_less_shrunk else 0
    return StandardErrors(np.hypot(se, bias), degrees_of_freedom)


@dataclass(frozen=True)
class Extrapolated(Model):
    """Its parameters are those of `model`, which lie the fraction `step` of the way from `params["centre"]`."""

    model: Model
    step: float

    def __post_init__(self) -> None:
        for trait in ("name", "rational", "allows_absent_goods"):
            object.__setattr__(self, trait, getattr(self.model, trait))

    def shares(self, params: Params, prices: Array, expenditure: Array, context: Context) -> Array:
        def log_shares(params: Params) -> Array:
            shares = self.model.shares(params, prices, expenditure, context)
            return jnp.log(jnp.maximum(shares, jnp.finfo(shares.dtype).eps ** 2))

        centre = log_shares(params["centre"])
        moved = log_shares({name: part for name, part in params.items() if name != "centre"})
        return jax.nn.softmax(centre + (moved - centre) / self.step, where=context.available)

    def anchor(self, params: Params, prices: Array, expenditure: Array, context: Context) -> Context:
        return self.model.anchor(params["centre"], prices, expenditure, context)
