"""From a model and its parameters to shares, and to share functions."""

import copy
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from nds_jax.batch.batch import Batch, without_residuals
from nds_jax.batch.rows import Context, Rows
from nds_jax.batch.timeline import trained_decay
from nds_jax.errors import InputError
from nds_jax.models.base import Model, Params
from nds_jax.theory.slutsky import ShareFn, as_budget
from nds_jax.trees import as_type, entry, is_traced, map_batches, rows_last, with_shape

AnyModel = TypeVar("AnyModel", bound=Model)


def traced_once(model: AnyModel) -> AnyModel:
    """A copy whose `shares` checks its result, and is traced once however often a solver calls it."""

    @jax.jit
    def shares(params: Params, prices: Array, expenditure: Array, context: Context) -> Array:
        what, need = f"The result of {type(model).__name__}.shares", f"{prices.shape}: one share for each good"
        return with_shape(model.shares(params, prices, expenditure, context), prices.shape, what, need)

    traced = copy.copy(model)
    object.__setattr__(traced, "shares", shares)
    return traced


def counterfactual(model: Model, params: Params, row: Rows) -> ShareFn:
    """One row's share function. Its context stays put, and its first-stage residuals are zero."""
    context = model.anchor(params, row.prices, row.expenditure, without_residuals(row.context))
    return lambda prices, expenditure: model.shares(params, prices, expenditure, context)


def row_shares(model: Model, params: Params, row: Rows) -> Array:
    """One row's fitted shares, shape (G,)."""
    context = model.anchor(params, row.prices, row.expenditure, row.context)
    return model.shares(params, row.prices, row.expenditure, context)


def all_shares(model: Model, params: Params, rows: Rows) -> Array:
    """Fitted shares of any number of rows, shape (N, G), in bounded memory."""
    return map_batches(partial(model.predict, params), rows, rows.prices.shape[1])


def per_example_gradients(
    model: Model, params: Params, rows: Rows, directions: Array, effects: Array | None = None
) -> Params:
    """The gradient in the weights of each row's shares along each of its R `directions` (N, R, G).

    Each weight's has the shape (R, *its own, N). With `effects` (N, E), each row has a table of unit effects to itself,
    of that one line.
    """
    weights, own = params["weights"], {}
    if effects is not None:
        rows = rows._replace(context=rows.context._replace(unit=0 * rows.context.unit))
        own = {"units": effects[:, None]}

    def of_row(params: Params, row: Rows, directions: Array, own: Params) -> Params:
        def shares(weights: Params) -> Array:
            return row_shares(model, params | {"weights": weights}, row)

        _, pull_back = jax.vjp(shares, params["weights"] | own if own else params["weights"])
        return jax.vmap(pull_back)(directions)[0]

    if not model.takes_rows_last:
        return jax.vmap(partial(of_row, params), out_axes=-1)(rows, directions, own)
    # Each row gets a copy of the weights, so one reverse pass keeps the rows' gradients apart.
    copies = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf[..., None], (*leaf.shape, len(directions))), weights)
    shared = jax.tree.map(lambda leaf: leaf[..., None], params)
    return of_row(shared | {"weights": copies}, *rows_last((rows, directions, own)))


def gradient_matrix(gradients: Params) -> Array:
    """Shape (W, R, N), from each weight's gradients (R, ..., N)."""
    leaves = jax.tree.leaves(gradients)
    return jnp.concatenate([leaf.reshape(len(leaf), -1, leaf.shape[-1]).swapaxes(0, 1) for leaf in leaves])


def users_share_fn(model: Model, params: Params, row: Rows) -> ShareFn:
    """`counterfactual`, checking what it is given and computing in that type. An absent good's price is ignored."""

    def shares(prices: ArrayLike, expenditure: ArrayLike) -> Array:
        prices, expenditure = as_budget(prices, expenditure)
        with_shape(prices, row.prices.shape, "`prices`", f"{row.prices.shape}: one for each good")
        typed_params, typed_row = jax.tree.map(jnp.asarray, as_type((params, row), prices.dtype))
        with jax.default_matmul_precision("highest"):
            share_fn = counterfactual(traced_once(model), typed_params, typed_row)
            return share_fn(jnp.where(typed_row.context.available, prices, 1), expenditure)

    return jax.jit(shares)


def check_row(row: ArrayLike, size: int) -> None:
    position = with_shape(row, (), "`row`", "one whole number; use jax.vmap for many")
    if not jnp.issubdtype(position.dtype, jnp.integer):
        raise InputError(f"`row` is {row}, but must be a whole number.")
    if not is_traced(row) and not -size <= row < size:  # type: ignore[operator]
        raise InputError(f"There is no row {row}: the data have {size:,}.")


def share_fn(model: Model, params: Params, batch: Batch, row: ArrayLike) -> ShareFn:
    """A trained model's shares as a function of prices and expenditure, with one row's context held fixed.

    First-stage residuals are set to zero, and the price of a good that is absent in that row is ignored.

    Args:
        model: The model that was trained.
        params: Its parameters, as `train` returns them.
        batch: The batch that it was trained on.
        row: A position in the batch. It may be traced.

    Returns:
        A function from prices (G,) and a scalar expenditure to budget shares (G,), for `slutsky_matrix`,
        `elasticities` and the welfare measures.

    Examples:
        >>> batch, model = nds.to_batch(nds.sample("translog").data), nds.LAAIDS()
        >>> result = nds.train(model, batch, jax.random.key(0))
        >>> shares = nds.share_fn(model, result.params, batch, 0)
        >>> nds.slutsky_matrix(shares, batch.prices[0], batch.expenditure[0]).shape
        (3, 3)
    """
    if not isinstance(batch, Batch):
        raise InputError("`batch` must be a Batch. Make one from a panel with `nds_jax.to_batch`.")
    if not isinstance(params, dict):
        raise InputError(f"`params` is a {type(params).__name__}. Give the `.params` of what `train` returned.")
    check_row(row, len(batch.prices))
    rows = batch.rows
    if (delta := trained_decay(params)) is not None:
        rows = rows._replace(context=batch.timeline.context_at(delta, rows))
    return users_share_fn(model, params, entry(rows, row))
