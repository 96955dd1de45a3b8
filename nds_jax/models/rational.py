"""A demand system that is rational by construction: context sets the preferences in `utility`, and prices do not."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Self, cast

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nds_jax.data.rows import Context, Rows
from nds_jax.errors import InputError
from nds_jax.models import inputs
from nds_jax.models.base import Params, TrainedModel
from nds_jax.models.ensemble import Ensemble, combined
from nds_jax.models.layers import DemandModule, Scorer, count_units, redraw
from nds_jax.models.softmax import logsumexp
from nds_jax.models.utility import Preferences, roy_shares
from nds_jax.trees import entry

_SIZES = ((4, 8), (16, 16))  # nests, hidden
_EMBEDDING = 3

# Where training starts: how far apart the nests' tastes lean, and ln(1 − ρ) and ln(1 − λ). A few nests start as one
# system of substitutes, which suits noisy data. Many start far apart and with λ below ρ, the only side from which
# training also finds complements.
_FEW_NESTS = 8
_NARROW_START, _BROAD_START = (0.3, (0.7, 1.0)), (1.5, (-0.5, 1.0))

# Shrinkage, relative to the network's. What all goods share is well determined; a slope for one good alone is not.
_PRECISION = {
    **dict.fromkeys(("taste", "curvature", "committed", "habit", "shared", "start"), 0.01),
    **{"nest_taste": 0.03, "nest_weight": 0.03, "nest_curvature": 0.1, "network": 0.1, "own": 3.0},
}


def _start(nests: int) -> tuple[float, tuple[float, float]]:
    return _NARROW_START if nests < _FEW_NESTS else _BROAD_START


class _Tastes(DemandModule):
    """One row's context to its preferences. `neurons` are dropout's factors."""

    nests: int
    hidden: int

    @nn.compact
    def __call__(
        self,
        scaling: inputs.Scaling,
        leaning: Array,
        context: Context,
        neurons: Array | float = 1.0,
    ) -> Preferences:
        goods, dtype = context.basket.size, scaling["shares"].dtype

        def zeros(name: str, *shape: int) -> Array:
            return self.weight(name, jnp.zeros(shape, dtype))

        start = self.habit_start(context)
        seen = inputs.standardise(scaling, start, context)
        taste = jnp.log(scaling["shares"]) + zeros("taste", goods) + self.unit_effect(context)
        nest_taste = leaning + zeros("nest_taste", self.nests, goods)
        log_budget = scaling["row_centre"][0]

        by_good = seen.by_good
        # The calendar and the residual of expenditure only shift tastes, so that a trend goes on as a straight line.
        covariates, added = jnp.split(seen.by_row, [seen.by_row.size - len(context.added)])
        if added.size:
            taste += zeros("added", goods, added.size) @ added
        values = jnp.concatenate([by_good, jnp.tile(covariates, (goods, 1))], axis=1)
        if width := values.shape[1]:
            shared = jnp.sum(by_good * zeros("shared", by_good.shape[1])[None], axis=1)
            taste += shared + jnp.sum(values * zeros("own", goods, width), axis=1) / 4
            with_identity = jnp.concatenate([values, zeros("embedding", goods, _EMBEDDING)], axis=1)
            nest_taste += Scorer((self.hidden,), self.nests, name="network")(with_identity, neurons).T
            # An equivalence scale: the same budget goes less far in a larger household, or a busier store.
            log_budget += jnp.sum(values.mean(axis=0) * zeros("needs", width))

        # A nest's weight follows the appeal of its goods, so a nest that loses them loses its spending too.
        scores = jnp.where(context.available[None], taste[None] + nest_taste, -jnp.inf)
        appeal = logsumexp(scores)
        nest_scores = zeros("nest_weight", self.nests) + jnp.exp(zeros("nest_reach", self.nests)) * appeal

        fanned_out = np.outer((np.arange(self.nests) + 0.5) / self.nests - 0.5, [1.4, 0])
        curvature = self.weight("curvature", jnp.array(_start(self.nests)[1], dtype))
        rho, lam = -jnp.expm1(curvature[None] + self.weight("nest_curvature", jnp.asarray(fanned_out, dtype))).T

        # Each part of the bundle is a fraction of what is usually bought, and starts small. (Squaring a weight to
        # keep it positive would stall Fisher scoring wherever the best bundle is empty.)
        usual = scaling["shares"] * jnp.exp(scaling["row_centre"][0] - scaling["good_centre"][:, 0])
        bundle = usual * jax.nn.sigmoid(zeros("committed", goods) - 3)
        if start is not None:
            bundle += seen.bundle * jax.nn.sigmoid(zeros("habit", goods) - 2)
        return Preferences(
            log_b=scores - appeal[:, None],
            log_c=jax.nn.log_softmax(nest_scores),
            rho=rho,
            lam=lam,
            origin=jnp.tile(scaling["good_centre"][:, 0] - log_budget, (self.nests, 1)),
            bundle=jnp.where(context.available, bundle, 0),
        )


def _add_utilities(members: Preferences) -> Preferences:
    """Seeds add their utility, since an average of shares is not rational."""
    joined = jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:]), members)
    return joined._replace(bundle=members.bundle.mean(axis=0))


@dataclass(frozen=True)
class Rational(TrainedModel):
    """The default model. Adding-up, homogeneity, symmetry and negativity hold at every price, whatever its weights.

    Sizes that are left out are chosen by `fit` on validation rows. `train` takes 4 nests and 8 hidden units.

    Args:
        nests: How many CES nests the indirect utility adds up.
        hidden: The width of the taste network that all goods share.

    Examples:
        >>> model = nds.Rational(nests=8, hidden=16)
    """

    name: ClassVar[str] = "rational"
    rational: ClassVar[bool] = True
    allows_absent_goods: ClassVar[bool] = True
    has_dropout: ClassVar[bool] = True

    nests: int | None = None
    hidden: int | None = None

    def __post_init__(self) -> None:
        for name, size in (("nests", self.nests), ("hidden", self.hidden)):
            if size is not None and not (isinstance(size, int) and size > 0):
                raise InputError(f"The rational option {name} is {size!r}. It must be a whole number above 0.")

    def sizes(self) -> Sequence[Self]:
        return self.sizes_for(goods=0)

    def sizes_for(self, goods: int) -> Sequence[Self]:
        """With fewer nests than goods, the seed decides which goods get an elasticity of their own."""
        fewest = min(goods + 1, _FEW_NESTS - 1)
        sizes = dict.fromkeys((self.nests or max(k, fewest), self.hidden or h) for k, h in _SIZES)
        return [dataclasses.replace(self, nests=k, hidden=h) for k, h in sizes]

    @property
    def is_standardised(self) -> bool:
        return True

    def _network(self, units: int) -> _Tastes:
        nests, hidden = _SIZES[0]
        return _Tastes(units, self.nests or nests, self.hidden or hidden)

    def init(self, key: Array, rows: Rows, weight: Array, units: int) -> Params:
        network, scaling = self._network(units), inputs.measure(rows, weight)
        shape = (network.nests + _EMBEDDING, rows.prices.shape[1])
        draws = jax.random.normal(jax.random.fold_in(key, 1), shape, jnp.float32).astype(rows.prices.dtype)
        draws = draws[:, jnp.argsort(jnp.argsort(scaling["shares"]))]  # by size, so that the goods' order is no matter
        # Nests that were alike would sit on a saddle, so each is shrunk towards a leaning of its own.
        leaning = _start(network.nests)[0] * draws[: network.nests]
        leaning -= jax.nn.logsumexp(leaning + jnp.log(scaling["shares"])[None], axis=1, keepdims=True)

        weights = dict(network.init(key, scaling, leaning, entry(rows.context, 0))["params"])
        if "network" in weights:
            weights |= {"embedding": 0.5 * draws[network.nests :].T, "network": redraw(key, weights["network"])}
        return {"scaling": scaling, "leaning": leaning, "weights": weights}

    def _member(self, params: Params, context: Context, *dropout: Array) -> Preferences:
        network, variables = self._network(count_units(params)), {"params": params["weights"]}
        return cast(Preferences, network.apply(variables, params["scaling"], params["leaning"], context, *dropout))

    def preferences(self, params: Params, context: Context) -> Preferences:
        """The preferences in one row's context."""
        return combined(params, lambda member: self._member(member, context), join=_add_utilities)

    def shares(self, params: Params, prices: Array, expenditure: Array, context: Context) -> Array:
        return roy_shares(self.preferences(params, context), prices, expenditure)

    def predict_with_dropout(self, params: Params, rows: Rows, key: Array, rate: Array) -> Array:
        """A row loses the same hidden units for all goods. It loses no input, since prices would take its place."""
        weights = params["weights"]
        if "network" not in weights:
            return self.predict(params, rows)
        shape = len(rows.prices), weights["network"]["hidden_0"]["bias"].size
        keep = (jax.random.uniform(key, shape, jnp.float32) >= rate).astype(rows.prices.dtype) / (1 - rate)

        def one(row: Rows, keep: Array) -> Array:
            tastes = self._member(params, row.context, keep[None])
            return roy_shares(tastes, row.prices, row.expenditure)

        return jax.vmap(one)(rows, keep)

    def precision(self, path: tuple[str, ...]) -> float:
        return _PRECISION.get(path[0], 1.0)

    def sets_slopes(self, path: tuple[str, ...], context: Context) -> bool | np.ndarray:
        """All but the taste network, and how one good's response to its history differs from the others'."""
        if path[0] != "own":
            return path[0] not in ("network", "embedding")
        rest = bool(context.residuals.shape[-1]) + context.covariates.shape[-1] - len(context.added)
        return np.repeat([True, False, True], [context.features.shape[-1], context.history.shape[-1], rest])

    def pool(self, members: Params) -> Params:
        return Ensemble(members=members)
