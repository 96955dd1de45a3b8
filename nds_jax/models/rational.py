"""A demand system that is rational by construction: context sets the preferences in `utility`, and prices do not."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nds_jax.data.rows import Context, Rows
from nds_jax.errors import InputError
from nds_jax.models import inputs
from nds_jax.models.base import Params, TrainedModel
from nds_jax.models.neural import Scorer
from nds_jax.models.utility import Preferences, roy_shares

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


@dataclass(frozen=True)
class Rational(TrainedModel):
    """`hidden` is the width of the taste network that all goods share. Sizes left out are chosen on validation rows."""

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
        sizes = dict.fromkeys((self.nests or k, self.hidden or h) for k, h in _SIZES)
        return [dataclasses.replace(self, nests=k, hidden=h) for k, h in sizes]

    def init(self, key: Array, rows: Rows, weight: Array, units: int) -> Params:
        goods, dtype = rows.prices.shape[1], rows.prices.dtype
        nests, hidden = dataclasses.astuple(self.sizes()[0])
        scaling, weights = inputs.measure(rows, weight), inputs.shared_weights(rows, units)
        channels, covariates = scaling["good_centre"].shape[1] - 1, rows.context.covariates.shape[1]
        draws = jax.random.normal(jax.random.fold_in(key, 1), (nests + _EMBEDDING, goods), jnp.float32).astype(dtype)
        spread, curvature = _NARROW_START if nests < _FEW_NESTS else _BROAD_START
        weights |= {
            "taste": jnp.zeros(goods, dtype),
            "nest_taste": jnp.zeros((nests, goods), dtype),
            "nest_reach": jnp.zeros(nests, dtype),
            "nest_weight": jnp.zeros(nests, dtype),
            "curvature": jnp.array(curvature, dtype),
            "nest_curvature": jnp.asarray(np.outer((np.arange(nests) + 0.5) / nests - 0.5, [1.4, 0]), dtype),
            "committed": jnp.zeros(goods, dtype),
        }
        if "start" in weights:
            weights["habit"] = jnp.zeros(goods, dtype)
        if width := channels + covariates:
            weights |= {
                "embedding": 0.5 * draws[nests:].T,
                "network": Scorer((hidden,), nests).draw(key, width + _EMBEDDING, dtype),
                "shared": jnp.zeros(channels, dtype),
                "own": jnp.zeros((goods, width), dtype),
                "needs": jnp.zeros(width, dtype),
            }
        # Nests that were alike would sit on a saddle, so each is shrunk towards a leaning of its own.
        leaning = spread * draws[:nests]
        leaning -= jax.nn.logsumexp(leaning + jnp.log(scaling["shares"])[None], axis=1, keepdims=True)
        return {"scaling": scaling, "leaning": leaning, "weights": weights}

    def _member(
        self, params: Params, context: Context, channels: Array | float = 1.0, neurons: Array | float = 1.0
    ) -> Preferences:
        """One seed's preferences. `channels` and `neurons` are dropout's factors for inputs and hidden units."""
        scaling, weights = params["scaling"], params["weights"]
        seen, (size, goods) = inputs.standardise(scaling, weights, context), weights["nest_taste"].shape
        taste = jnp.log(scaling["shares"]) + weights["taste"]
        nest_taste, log_budget = params["leaning"] + weights["nest_taste"], scaling["row_centre"][0]
        if "units" in weights:
            taste += inputs.unit_effect(weights["units"], context.unit)
        if "network" in weights:
            by_good = channels * seen.by_good
            values = jnp.concatenate([by_good, jnp.tile(seen.by_row, (goods, 1))], axis=1)
            taste += jnp.sum(by_good * weights["shared"][None], axis=1) + jnp.sum(values * weights["own"], axis=1) / 4
            network = Scorer(weights["network"]["hidden_0"]["bias"].shape, size)
            with_identity = jnp.concatenate([values, weights["embedding"]], axis=1)
            nest_taste += jnp.asarray(network.apply({"params": weights["network"]}, with_identity, neurons)).T
            # An equivalence scale: the same budget goes less far in a larger household, or a busier store.
            log_budget += jnp.sum(values.mean(axis=0) * weights["needs"])

        # A nest's weight follows the appeal of its goods, so a nest that loses them loses its spending too.
        scores = jnp.where(context.available[None], taste[None] + nest_taste, -jnp.inf)
        appeal = jax.nn.logsumexp(scores, axis=1)
        rho, lam = -jnp.expm1(weights["curvature"][None] + weights["nest_curvature"]).T
        usual = scaling["shares"] * jnp.exp(scaling["row_centre"][0] - scaling["good_centre"][:, 0])
        # Each part of the bundle is a fraction of what is usually bought, and starts small. (Squaring a weight to
        # keep it positive would stall Fisher scoring wherever the best bundle is empty.)
        bundle = usual * jax.nn.sigmoid(weights["committed"] - 3)
        if "habit" in weights:
            bundle += seen.bundle * jax.nn.sigmoid(weights["habit"] - 2)
        return Preferences(
            log_b=scores - appeal[:, None],
            log_c=jax.nn.log_softmax(weights["nest_weight"] + jnp.exp(weights["nest_reach"]) * appeal),
            rho=rho,
            lam=lam,
            origin=jnp.tile(scaling["good_centre"][:, 0] - log_budget, (size, 1)),
            bundle=jnp.where(context.available, bundle, 0),
        )

    def preferences(self, params: Params, context: Context) -> Preferences:
        """The preferences in one context. Seeds add their utility, since an average of shares is not rational."""
        if "members" not in params:
            return self._member(params, context)
        members = jax.vmap(self._member, (0, None))(params["members"], context)
        joined = jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:]), members)
        return joined._replace(bundle=members.bundle.mean(axis=0))

    def shares(self, params: Params, prices: Array, expenditure: Array, context: Context) -> Array:
        return roy_shares(self.preferences(params, context), prices, expenditure)

    def predict_with_dropout(self, params: Params, rows: Rows, key: Array, rate: Array) -> Array:
        """A row loses the same inputs and hidden units for all of its goods. Prices and the habitual bundle stay."""
        weights = params["weights"]
        if "network" not in weights:
            return self.predict(params, rows)
        channels, neurons = weights["shared"].size, weights["network"]["hidden_0"]["bias"].size
        draws = jax.random.uniform(key, (len(rows.prices), channels + neurons), jnp.float32)
        keep = (draws >= rate).astype(rows.prices.dtype) / (1 - rate)
        if rows.context.residuals.shape[-1]:
            keep = keep.at[:, channels - 1].set(1)  # a row without its first-stage residuals is endogenous again

        def one(row: Rows, keep: Array) -> Array:
            tastes = self._member(params, row.context, keep[None, :channels], keep[None, channels:])
            return roy_shares(tastes, row.prices, row.expenditure)

        return jax.vmap(one)(rows, keep)

    def precision(self, path: tuple[str, ...]) -> float:
        return _PRECISION.get(path[0], 1.0)

    def pool(self, members: Params) -> Params:
        return {"members": members}
