"""A demand system that is rational by construction: context sets the preferences in `utility`, and prices do not."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Self, cast

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from nds_jax.batch.rows import Context, Rows
from nds_jax.errors import InputError
from nds_jax.models import inputs
from nds_jax.models.base import Params, TrainedModel
from nds_jax.models.networks import DemandModule, Ensemble, combined, count_units, redraw
from nds_jax.models.utility import OwnTerms, Preferences, roy_shares
from nds_jax.trees import computed_once, entry, rows_last

_SIZES = ((4, 8), (16, 16))  # nests, hidden
_EMBEDDING = 3
_ESSENTIAL = 0.25  # see `_loss_of_weight`
_OWN_PART = 0.5  # what the goods' own terms weigh at first, beside the nests

# Where training starts: how far apart the nests' tastes lie, and ln(1 − ρ) and ln(1 − λ). A few nests start as one
# system of substitutes, which suits noisy data. Many start far apart and with λ below ρ, the only side from which
# training also finds complements.
_FEW_NESTS = 8
_NESTS_OF_A_BUDGET = 12
_NARROW_START, _BROAD_START = (0.3, (0.7, 1.0)), (1.5, (-0.5, 1.0))

# What all goods share is well determined. How one good or nest differs from the others is not.
_COMMON = ("taste", "curvature", "committed", "habit", "shared")
_BLOCKS = {
    **dict.fromkeys((*_COMMON, "as_price", "initial"), "common"),
    "network": "network",
    "embedding": "network",
    "own_as_price": "context",
    "added": "calendar",
    "start": "history",
}
_PRECISION = {  # relative to the block's strength
    **dict.fromkeys(_COMMON, 0.01),
    **dict.fromkeys(("nest_taste", "nest_weight"), 0.03),
    **dict.fromkeys(("nest_curvature", "own_weight", "own_curvature", "network"), 0.1),
    **dict.fromkeys(("as_price", "initial"), 0.2),
    **dict.fromkeys(("own", "own_as_price"), 3.0),
    "start": 30.0,  # all units share it, so with a slow decay it could pass for a trend
}


def _start(nests: int) -> tuple[float, tuple[float, float]]:
    return _NARROW_START if nests < _FEW_NESTS else _BROAD_START


def _dense(kernel: Array, values: Array) -> Array:
    """From a kernel (I, O) and each good's inputs (I, G), the outputs (O, G)."""
    if kernel.ndim == 3 and kernel.shape[-1] > 1:
        return _dense_with_copies(kernel, values)
    flat = jnp.tensordot(kernel.reshape(kernel.shape[:2]), values.reshape(len(values), -1), (0, 0))
    return flat.reshape(len(flat), *values.shape[1:])


@jax.custom_jvp
def _dense_with_copies(kernels: Array, values: Array) -> Array:
    """The N rows' copies of a kernel are equal, so one matrix product serves. Only their derivatives are kept apart."""
    return _dense(kernels[..., :1], values)


_dense_with_copies.defjvps(
    lambda change, _, kernels, values: jnp.sum(change[:, :, None] * values[:, None], axis=0),
    lambda change, _, kernels, values: _dense(kernels[..., :1], change),
)


class _Tastes(DemandModule):
    """A row's context to its preferences. Shapes are for one row; see `Model.takes_rows_last`."""

    nests: int
    hidden: int
    has_own_terms: bool  # false for fits of formats 1 to 3

    def _nest_scores(self, values: Array, embedding: Array, keep: Array | None) -> Array:
        """(K, G) from a SiLU network that all goods share. `keep` (hidden,) are dropout's factors."""
        shapes = {"hidden_0": (len(values) + _EMBEDDING, self.hidden), "output": (self.hidden, self.nests)}

        def zeros() -> Params:
            return {
                name: {"kernel": jnp.zeros(shape, values.dtype), "bias": jnp.zeros(shape[1], values.dtype)}
                for name, shape in shapes.items()
            }

        layers = self.variable("params", "network", zeros).value
        first, last = layers["hidden_0"], layers["output"]
        of_values, of_embedding = jnp.split(first["kernel"], [len(values)])
        intercepts = _dense(of_embedding, embedding) + first["bias"][:, None]
        hidden = nn.silu(computed_once(_dense(of_values, values) + intercepts))
        if keep is not None:
            hidden = keep[:, None] * hidden
        return _dense(last["kernel"], hidden) + last["bias"][:, None]

    @nn.compact
    def __call__(
        self, scaling: inputs.Scaling, prior_mean: Array, context: Context, keep: Array | None = None
    ) -> Preferences:
        goods, dtype = len(context.basket), scaling["shares"].dtype

        def zeros(name: str, *shape: int) -> Array:
            return self.weight(name, shape, dtype)

        start = self.habit_start(context)
        seen = inputs.standardise(scaling, start, context)
        # A unit has a taste for each good, and last a sensitivity to all prices.
        effects = self.unit_effect(context, further=int(self.has_own_terms))
        taste = jnp.log(scaling["shares"]) + zeros("taste", goods) + effects[:goods]
        if "start_weight" in scaling:
            # Heckman's (1981) initial condition: a unit's tastes had already shaped the stock that it started with.
            # Centred, this cannot rescale the effects as a whole, and so get round their prior.
            early = context.start_weight[None] - scaling["start_weight"]
            taste += zeros("initial", 1) * early * effects[:goods]
        nest_taste = prior_mean + zeros("nest_taste", self.nests, goods)
        log_budget, log_prices = scaling["row_centre"][:1], scaling["good_centre"][:, 0]
        usual = scaling["shares"] * jnp.exp(log_budget - log_prices)

        # The calendar and the residual of expenditure only shift tastes, so that a trend goes on as a straight line.
        covariates, added = jnp.split(seen.by_row, [len(seen.by_row) - len(context.added)])
        if len(added):
            taste += jnp.sum(zeros("added", goods, len(added)) * added[None], axis=1)
        by_good = seen.by_good.swapaxes(0, 1)
        values = jnp.concatenate([by_good, jnp.repeat(covariates[:, None], goods, axis=1)])
        if width := len(values):
            taste += jnp.sum(by_good * zeros("shared", len(by_good))[:, None], axis=0)
            taste += jnp.sum(values * zeros("own", goods, width).swapaxes(0, 1), axis=0) / 4
            nest_taste += self._nest_scores(values, zeros("embedding", goods, _EMBEDDING).swapaxes(0, 1), keep)
            # An equivalence scale: the same budget goes less far in a larger household, or a busier store.
            log_budget += jnp.sum(values.mean(axis=1) * zeros("needs", width), axis=0, keepdims=True)

        fanned_out = np.outer((np.arange(self.nests) + 0.5) / self.nests - 0.5, [1.4, 0])
        curvature = self.weight("curvature", (2,), dtype, np.array(_start(self.nests)[1]))
        curvature += effects[goods:] / 2 if len(effects) > goods else 0
        exponents = -jnp.expm1(curvature[None] + self.weight("nest_curvature", (self.nests, 2), dtype, fanned_out))
        rho, lam, origin = exponents[:, 0], exponents[:, 1], (log_prices - log_budget)[None]
        # A taste takes from all goods alike. Features, and the quality that a residual stands for, also act as a price.
        features, history = context.features.shape[1], context.history.shape[1]
        if self.has_own_terms and len(quality := jnp.concatenate([by_good[:features], by_good[features + history :]])):
            worth = zeros("as_price", len(quality))[:, None] + zeros("own_as_price", goods, len(quality)).swapaxes(0, 1)
            origin += jnp.sum(quality * worth, axis=0)[None] / 4

        # A nest's weight follows its inclusive value, so what makes its goods more attractive draws spending to it.
        every = computed_once(taste[None] + nest_taste)
        scores = jnp.where(context.available[None], every, -jnp.inf)
        inclusive = jax.nn.logsumexp(scores, axis=1)
        log_c, own = zeros("nest_weight", self.nests), None
        if self.has_own_terms:
            whole = jax.nn.logsumexp(every, axis=1)
            log_c += whole + _loss_of_weight(rho, lam) * (inclusive - whole)
            log_a = taste + zeros("own_weight", goods) + math.log(_OWN_PART * self.nests)
            log_a = jnp.where(context.available, log_a, -jnp.inf)
            total = jax.nn.logsumexp(jnp.concatenate([log_c, log_a]), axis=0, keepdims=True)
            eta = -jnp.expm1(curvature[1][None] + zeros("own_curvature", goods))
            log_c, own = log_c - total, OwnTerms((log_a - total)[None], eta[None], origin)
        else:
            log_c = jax.nn.log_softmax(log_c + jnp.exp(zeros("nest_reach", self.nests)) * inclusive, axis=0)

        # Each part of the bundle is a fraction of what is usually bought, and starts small. (Squaring a weight to
        # keep it positive would stall Fisher scoring wherever the best bundle is empty.)
        bundle = usual * jax.nn.sigmoid(zeros("committed", goods) - 3)
        if start is not None:
            bundle += seen.bundle * jax.nn.sigmoid(zeros("habit", goods) - 2)
        return Preferences(
            log_b=scores - inclusive[:, None],
            log_c=log_c,
            rho=rho,
            lam=lam,
            origin=jnp.repeat(origin, self.nests, axis=0),
            bundle=jnp.where(context.available, bundle, 0),
            own=own,
        )


def _loss_of_weight(rho: Array, lam: Array) -> Array:
    """The exponent κ, such that a nest that keeps the part B of its goods' weights keeps B^κ of its own.

    At an infinite price of the others that is λ/ρ, if ρ is below 0. If not, nobody would do without a good, and there
    is no limit. So as ρ nears 0, κ goes to 1: the nest then loses the good's buyers to all others alike.
    """
    return 1 + (lam - rho) * jnp.minimum(rho, 0) / jnp.maximum(rho**2, _ESSENTIAL**2)


def _add_utilities(members: Preferences) -> Preferences:
    """Seeds add their utility, since an average of shares is not rational."""
    joined = jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:]), members)
    return joined._replace(bundle=members.bundle.mean(axis=0))


@dataclass(frozen=True)
class Rational(TrainedModel):
    """The default model. Adding-up, homogeneity, symmetry and negativity hold at every price, whatever its weights.

    `train` takes 4 nests and 8 hidden units for sizes that are left out. `fit` takes up to 7 nests for more goods, and
    tries 16 and 16 on data with hardly any noise. For a whole budget it takes 12 nests.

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
    has_unit_table: ClassVar[bool] = True

    nests: int | None = None
    hidden: int | None = None

    def __post_init__(self) -> None:
        for name, size in (("nests", self.nests), ("hidden", self.hidden)):
            if size is not None and not (isinstance(size, int) and size > 0):
                raise InputError(f"The rational option {name} is {size!r}. It must be a whole number above 0.")

    def for_whole_budget(self) -> Self:
        """Its goods are not one system of substitutes, so it takes the broad start."""
        return dataclasses.replace(self, nests=self.nests or _NESTS_OF_A_BUDGET)

    def sizes(self) -> Sequence[Self]:
        return self.sizes_for(goods=0)

    def sizes_for(self, goods: int) -> Sequence[Self]:
        """More goods get more nests, for their patterns of substitution."""
        fewest = min(goods + 1, _FEW_NESTS - 1)
        sizes = dict.fromkeys((self.nests or max(k, fewest), self.hidden or h) for k, h in _SIZES)
        return [dataclasses.replace(self, nests=k, hidden=h) for k, h in sizes]

    @property
    def is_standardised(self) -> bool:
        return True

    @property
    def takes_rows_last(self) -> bool:
        return type(self) is Rational  # a subclass may have been written for one row

    def _network(self, units: int, has_own_terms: bool = True) -> _Tastes:
        nests, hidden = _SIZES[0]
        return _Tastes(units, self.nests or nests, self.hidden or hidden, has_own_terms)

    def init(self, key: Array, rows: Rows, weight: Array, units: int) -> Params:
        network, scaling = self._network(units), inputs.measure(rows, weight)
        if units and rows.context.history.size:
            scaling["start_weight"] = jnp.average(rows.context.start_weight, weights=weight, keepdims=True)
        shape = (network.nests + _EMBEDDING, rows.prices.shape[1])
        draws = jax.random.normal(jax.random.fold_in(key, 1), shape, jnp.float32).astype(rows.prices.dtype)
        draws = draws[:, jnp.argsort(jnp.argsort(scaling["shares"]))]  # by size, so that the goods' order is no matter
        # Nests that were alike would sit on a saddle, so each is shrunk towards a prior mean of its own.
        prior_mean = _start(network.nests)[0] * draws[: network.nests]
        prior_mean -= jax.nn.logsumexp(prior_mean + jnp.log(scaling["shares"])[None], axis=1, keepdims=True)

        weights = dict(network.init(key, scaling, prior_mean, entry(rows.context, 0))["params"])
        if "network" in weights:
            weights |= {"embedding": 0.5 * draws[network.nests :].T, "network": redraw(key, weights["network"])}
        return {"scaling": scaling, "leaning": prior_mean, "weights": weights}

    def _member(self, params: Params, context: Context, keep: Array | None = None) -> Preferences:
        variables = {"params": params["weights"]}
        network = self._network(count_units(params), "own_weight" in params["weights"])
        return cast(Preferences, network.apply(variables, params["scaling"], params["leaning"], context, keep))

    def preferences(self, params: Params, context: Context) -> Preferences:
        """The preferences in one row's context."""
        return combined(params, lambda member: self._member(member, context), join=_add_utilities)

    def shares(self, params: Params, prices: Array, expenditure: Array, context: Context) -> Array:
        return roy_shares(self.preferences(params, context), prices, expenditure)

    def predict_with_dropout(self, params: Params, rows: Rows, key: Array, rate: ArrayLike) -> Array:
        """A row loses the same hidden units for all goods. It loses no input, since prices would take its place."""
        weights = params["weights"]
        if "network" not in weights:
            return self.predict(params, rows)
        shape = len(rows.prices), weights["network"]["hidden_0"]["bias"].size
        keep = (jax.random.uniform(key, shape, jnp.float32) >= rate).astype(rows.prices.dtype) / (1 - rate)
        columns, shared = rows_last(rows), jax.tree.map(lambda leaf: leaf[..., None], params)
        return roy_shares(self._member(shared, columns.context, keep.T), columns.prices, columns.expenditure).T

    def precision(self, path: tuple[str, ...]) -> float:
        return _PRECISION.get(path[0], 1.0)

    def block(self, path: tuple[str, ...], context: Context) -> str | np.ndarray:
        if path[0] == "units":
            return np.repeat(["unit effects", "unit slopes"], [context.basket.shape[-1], 1])
        if path[0] not in ("own", "needs"):
            return _BLOCKS.get(path[0], "slopes")
        rest = bool(context.residuals.shape[-1]) + context.covariates.shape[-1] - len(context.added)
        widths = [context.features.shape[-1], context.history.shape[-1], rest]
        return np.repeat(["context", "history", "context"], widths)

    def pool(self, members: Params) -> Params:
        return Ensemble(members=members)
