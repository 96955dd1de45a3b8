"""Whether the parts of a loaded fit agree with each other. A file's checksums cannot tell if it was rewritten."""

import dataclasses
import typing
from collections.abc import Iterable, Mapping
from types import UnionType
from typing import Any

import chex
import jax
import numpy as np

from nds_jax.batch.batch import assemble
from nds_jax.estimators.endings import Ending
from nds_jax.estimators.quantities.model import QuantityModel
from nds_jax.estimators.quantities.weights import NESTS, OF_FORM
from nds_jax.estimators.replications import OF_PRIORS
from nds_jax.fitted import Fit
from nds_jax.habit.memory import Memory
from nds_jax.models.base import Params
from nds_jax.models.prediction import all_shares
from nds_jax.storage.category import Category
from nds_jax.storage.own_code import made_up_periods, own_parts
from nds_jax.training.influence import STATISTICS
from nds_jax.trees import entry

_NUMBERS = (bool, int, float, np.ndarray, jax.Array)
_SCALING = "scaling"  # an input that was zero throughout training has an infinite scale


def check(fit: Fit) -> None:
    """Raises some exception unless the fit is whole. Call it in the scope of its `compute`."""
    _check_fields(fit)
    goods, channels = len(fit.goods), len(fit.settings.kernel.channels)
    chex.assert_shape(fit.price_range, (2, goods))
    chex.assert_shape(fit.calibration.history, (goods, channels))
    chex.assert_tree_all_finite((fit.calibration, fit.calendar))
    _check_endings(fit.endings, (goods, channels), (goods,), ())
    _check_endings([fit.usual] if fit.usual else [], (goods, channels))
    for failure in fit.failures:
        _check_fields(failure._replace(remedy=()))
    if fit.input_range is not None:
        chex.assert_shape(fit.input_range, (2, len(fit.labels.features) + len(fit.own_covariates) + 1))
    _require(np.isfinite(fit.price_range).any(), "range of prices")  # NaN for a good that was never on sale
    stacks = [each for each in (fit.seeds, fit.replications and fit.replications.params) if each]
    own = own_parts(fit.settings)
    for params in (fit.params, *stacks):  # beside its weights, the user's own model may keep anything
        _check_numbers(params.get("members", params).get("weights", {}) if "model" in own else params)
    if not own:  # the user's code is checked by the shares that it gives
        _check_shapes(fit, stacks)
    if fit.quantities is not None:
        _check_quantities(fit.quantities, fit)
    if fit.category is not None:
        _check_category(fit.category, fit)
    if fit.carryover is not None:
        chex.assert_shape(fit.carryover.strength, (goods,))
        _require(np.shape(fit.carryover.delta) in ((), (goods,)), "carry-over")
    if replications := fit.replications:
        count = len(replications.grouping)
        chex.assert_equal(set(replications.grouping.tolist()) - {OF_PRIORS}, set(range(len(replications.groupings))))
        _require(
            len(replications.clusters) == len(replications.groupings) and min(replications.clusters) > 0, "clusters"
        )
        stacked = replications.params, replications.deltas, replications.carryovers, replications.categories
        chex.assert_tree_shape_prefix((stacked, replications.quantities), (count,))
        if replications.are_directions:
            chex.assert_trees_all_equal_shapes(entry(replications.params, 0), replications.centre or fit.params)


def _require(holds: Any, part: str) -> None:
    if not holds:
        raise ValueError(f"The saved {part} is not as it should be.")


def _is_of(value: Any, hint: Any) -> bool:
    """As far as the encoding keeps types: numbers are of one kind, and so are lists and tuples."""
    kind, parts = typing.get_origin(hint) or hint, typing.get_args(hint)
    if kind in (UnionType, typing.Union):
        return any(_is_of(value, part) for part in parts)
    if kind in _NUMBERS:
        return isinstance(value, _NUMBERS) and np.asarray(value).dtype.kind in "biuf"
    if kind in (tuple, list):
        return isinstance(value, tuple | list) and all(_is_of(each, parts[0]) for each in value)
    if kind in (dict, Mapping):
        return isinstance(value, Mapping)
    return kind is Any or isinstance(value, kind)


def _check_fields(record: Any) -> None:
    """Each field has the type that its class declares, and so on in the records that it holds."""
    for name, hint in typing.get_type_hints(type(record)).items():
        value = getattr(record, name)
        _require(_is_of(value, hint), name)
        is_record = hasattr(value, "_fields") or dataclasses.is_dataclass(value)
        if is_record and name not in ("settings", "compute"):
            _check_fields(value)


def _check_endings(endings: Iterable[Ending], *shapes: tuple[int, ...]) -> None:
    """`shapes` are those of one unit's past."""
    for ending in endings:
        _check_fields(ending)
        arrays = [ending.period, *jax.tree.leaves(ending.past)]
        chex.assert_shape(arrays, [(len(ending.units), *shape) for shape in ((), *shapes)])
        chex.assert_tree_all_finite(arrays)


def _check_numbers(params: Params) -> None:
    for path, leaf in jax.tree.leaves_with_path(params):
        names = set(jax.tree_util.keystr(path, simple=True, separator="/").split("/"))
        is_number = ~np.isnan(leaf) if _SCALING in names else np.isfinite(leaf)
        _require(is_number.all() or names & set(STATISTICS), jax.tree_util.keystr(path))


def _check_shapes(fit: Fit, stacks: list[Params]) -> None:
    """The model takes the parameters. It is traced, but nothing is compiled."""
    arrays, memory = made_up_periods(fit), Memory((fit.settings.kernel,))
    versions = [fit.params, *(jax.tree.map(lambda leaf: leaf[0], each) for each in stacks)]
    by_shape = {str(jax.tree.map(np.shape, params)): params for params in versions}

    def shares(params: Params, *inputs: Any) -> jax.Array:
        return all_shares(fit.model, params, assemble(memory, *inputs))

    for params in by_shape.values():
        jax.eval_shape(shares, params, arrays, fit.calibration)


def _check_quantities(model: QuantityModel, fit: Fit) -> None:
    (weights, levels), goods, lines = model.coefficients, len(fit.goods), len(model.units) + 1
    past, size = goods * model.has_past, len(fit.labels.features) + model.covariates
    arrays = [model.log_prices, model.unit_prices, levels, weights.own, weights.nests, weights.decay]
    chex.assert_shape(arrays, [(goods,), (lines, past), (lines, goods), (goods, weights.shared.size), (2, NESTS), (1,)])
    chex.assert_shape([model.centre, model.scale], (size,))
    chex.assert_shape(model.price_range, (2, goods))
    chex.assert_shape(list(model.wandering), (2,))
    inputs = size + len(fit.labels.features) + 2 * model.has_past + len(model.calendar.names)
    _require(
        weights.shared.size - inputs - OF_FORM in (0, 2) and weights.peaks.size >= len(model.peaks.blocks), "weights"
    )
    _require((levels > 0).all() and (model.scale > 0).all(), "levels")
    stacked = fit.replications and fit.replications.quantities
    chex.assert_tree_all_finite((arrays, model.coefficients, model.centre, model.wandering, stacked))
    if stacked:
        chex.assert_trees_all_equal_shapes(entry(stacked, 0), model.coefficients)
    _check_endings(model.endings, (past,), (2, 1 + goods))
    _check_endings(model.spans, ())


def _check_category(category: Category, fit: Fit) -> None:
    goods, found = len(fit.goods), category.coefficients
    chex.assert_shape([category.prices, category.shares, category.dispersion], (goods,))
    chex.assert_shape([category.log_spending, category.usual_index, found.levels], (len(category.units) + 1,))
    chex.assert_shape(found.recent, (2,))
    chex.assert_rank(found.slopes, 1)
    chex.assert_tree_all_finite((category.shares, category.dispersion, category.log_spending, category.usual_index))
    _require(np.isfinite(category.prices[category.shares > 0]).all(), "usual price")
    for coefficients in (found, fit.replications and fit.replications.categories):
        chex.assert_tree_all_finite(coefficients and coefficients._replace(long_run=0.0))
    _check_endings(category.endings, (5,))
    _check_endings(category.share_endings, (2, goods))
    _check_endings(category.spans, ())
