"""`jax.vmap` over rows, with the rows on the last axis of every value along the way.

A row has a few goods and a few nests. `jax.vmap` puts the rows first, which leaves a CPU with inner loops of four or
five numbers, too short for its vector instructions. With the rows last, the same arithmetic is about twice as fast.

XLA also repeats a chain of cheap steps inside every loop that reads its result, and a Jacobian reads some results a
dozen times. A barrier after a long chain has it worked out once, where `cli.machine` has told XLA to keep barriers.
"""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

_ELEMENTWISE = {
    "abs", "add", "add_any", "and", "convert_element_type", "div", "eq", "exp", "expm1", "ge", "gt", "integer_pow",
    "is_finite", "le", "log", "log1p", "logistic", "lt", "max", "min", "mul", "ne", "neg", "not", "or", "pow", "rsqrt",
    "select_n", "sign", "sqrt", "square", "stop_gradient", "sub", "tanh",
}  # fmt: skip
_ALONG_GIVEN_AXES = {"concatenate", "reduce_max", "reduce_min", "reduce_sum", "split", "squeeze"}
_FREE = {"broadcast_in_dim", "convert_element_type", "reshape", "squeeze", "stop_gradient"}
_LONGEST_REPEAT = 10  # steps


class _Value(NamedTuple):
    array: Any
    by_row: bool  # whether it has the rows on a further, last axis
    chain: int = 0  # the steps by row that lead to it, since the last barrier


def _inlined(step: JaxprEqn) -> ClosedJaxpr | None:
    return step.params["jaxpr"] if step.primitive.name in ("jit", "pjit") else None


def _is_plain(jaxpr: Jaxpr) -> bool:
    """Without loops, branches, custom derivatives or effects."""
    for step in jaxpr.eqns:
        if inner := _inlined(step):
            if not _is_plain(inner.jaxpr):
                return False
        elif step.primitive.name.startswith("scatter"):  # its program only says how values combine
            continue
        elif step.effects or any(isinstance(each, Jaxpr | ClosedJaxpr) for each in jax.tree.leaves(step.params)):
            return False
    return True


def _widened(value: _Value, shape: Sequence[int], size: int) -> Array:
    """In the shape (*shape, size)."""
    axes = [*range(jnp.ndim(value.array) - value.by_row), *[len(shape)] * value.by_row]
    return lax.broadcast_in_dim(value.array, (*shape, size), axes)


def _flat_product(whole: Array, by_row: Array, summed: Any, paired: Any, **options: Any) -> Array:
    """With the free axes of `by_row` as one. XLA takes several times as long over the gradient of one with more."""
    shared = [*paired[1], *summed[1]]
    free = [at for at in range(by_row.ndim) if at not in shared]
    sizes = [by_row.shape[at] for at in free]
    flat = lax.transpose(by_row, [*shared, *free]).reshape(*(by_row.shape[at] for at in shared), math.prod(sizes))
    axes = (summed[0], range(len(paired[1]), len(shared))), (paired[0], range(len(paired[1])))
    found = lax.dot_general(whole, flat, axes, **options)
    return found.reshape(*found.shape[:-1], *sizes)


def _product(step: JaxprEqn, left: _Value, right: _Value, size: int) -> Array:
    """A matrix product of which one side or both vary by row."""
    (summed, paired), options = step.params["dimension_numbers"], {"precision": step.params["precision"]}
    shapes = [each.aval.shape for each in step.invars]  # type: ignore[attr-defined]
    free = [[at for at in range(len(shapes[side])) if at not in (*summed[side], *paired[side])] for side in (0, 1)]
    count, first, second = len(paired[0]), len(free[0]), len(free[1])
    if not left.by_row:
        return _flat_product(left.array, right.array, summed, paired, **options)
    if not right.by_row:
        swapped = _flat_product(right.array, left.array, summed[::-1], paired[::-1], **options)
        ends = count + second, count + second + first
        return lax.transpose(swapped, [*range(count), *range(*ends), *range(count, ends[0]), ends[1]])

    # A matrix product for each row would be tiny, so its terms are multiplied and added up.
    shape = (*(shapes[0][at] for at in summed[0]), *step.outvars[0].aval.shape, size)  # type: ignore[attr-defined]
    shared, terms = len(summed[0]) + count, []
    for side, (value, skipped) in enumerate(((left, 0), (right, first))):
        ordered = lax.transpose(value.array, [*summed[side], *paired[side], *free[side], len(shapes[side])])
        own = range(shared + skipped, shared + skipped + len(free[side]))
        terms.append(lax.broadcast_in_dim(ordered, shape, [*range(shared), *own, len(shape) - 1]))
    return jnp.sum(terms[0] * terms[1], axis=tuple(range(len(summed[0]))))


def _for_rows(step: JaxprEqn, values: Sequence[_Value], size: int) -> Any:
    """One step of the program, some of whose inputs vary by row."""
    name, params, first = step.primitive.name, step.params, values[0].array
    shape, shapes = step.outvars[0].aval.shape, [each.aval.shape for each in step.invars]  # type: ignore[attr-defined]

    def apply(*arrays: Any) -> Any:
        return step.primitive.bind(*arrays, **params)

    if name in _ELEMENTWISE:
        return apply(*(_widened(value, shape, size) for value in values))
    if name in _ALONG_GIVEN_AXES:
        return apply(*(_widened(value, own, size) for value, own in zip(values, shapes, strict=True)))
    if name == "broadcast_in_dim":
        return lax.broadcast_in_dim(first, (*shape, size), (*params["broadcast_dimensions"], len(shape)))
    if name == "reshape" and params["dimensions"] is None:
        return lax.reshape(first, (*shape, size))
    if name == "transpose":
        return lax.transpose(first, (*params["permutation"], len(shape)))
    if name == "slice" and params["strides"] is None:
        return lax.slice(first, (*params["start_indices"], 0), (*params["limit_indices"], size))
    if name == "pad" and not values[1].by_row:
        return lax.pad(first, values[1].array, (*params["padding_config"], (0, 0, 0)))
    if name == "dot_general" and {each.aval.dtype for each in step.invars} == {step.outvars[0].aval.dtype}:  # type: ignore[attr-defined]
        return _product(step, values[0], values[1], size)
    return jax.vmap(apply, [-1 if value.by_row else None for value in values], -1)(*(value.array for value in values))


def _for_readers(value: _Value, readers: int) -> _Value:
    if readers < 2 or value.chain <= _LONGEST_REPEAT or jax.default_backend() != "cpu":
        return value
    return _Value(lax.optimization_barrier(value.array), by_row=True)


def _step(step: JaxprEqn, values: Sequence[_Value], size: int) -> list[_Value]:
    if inner := _inlined(step):
        return _run(inner, values, size)
    if by_row := any(value.by_row for value in values):
        found = _for_rows(step, values, size)
        chain = sum(value.chain for value in values) + (step.primitive.name not in _FREE)
    else:
        found, chain = step.primitive.bind(*(value.array for value in values), **step.params), 0
    return [_Value(each, by_row, chain) for each in (found if step.primitive.multiple_results else [found])]


def _run(program: ClosedJaxpr, inputs: Sequence[_Value], size: int) -> list[_Value]:
    jaxpr, constants = program.jaxpr, [_Value(constant, by_row=False) for constant in program.consts]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

    def read(names: Sequence[Any]) -> list[_Value]:
        return [_Value(name.val, by_row=False) if isinstance(name, Literal) else known[name] for name in names]

    readers: Counter[Any] = Counter()
    for names in (*(step.invars for step in jaxpr.eqns), jaxpr.outvars):
        readers.update({name for name in names if not isinstance(name, Literal)})
    for step in jaxpr.eqns:
        for name, result in zip(step.outvars, _step(step, read(step.invars), size), strict=True):
            known[name] = _for_readers(result, readers[name])
    return read(jaxpr.outvars)


def lengthwise(function: Callable[..., Any], *rows: Any) -> Any:
    """What `jax.vmap(function, out_axes=-1)(*rows)` gives."""
    leaves = jax.tree.leaves(rows)
    one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], jax.typeof(leaf).dtype), rows)
    program, result = jax.make_jaxpr(lambda *row: function(*row), return_shape=True)(*one)
    if not _is_plain(program.jaxpr):
        return jax.vmap(function, out_axes=-1)(*rows)
    size = len(leaves[0])
    values = _run(program, [_Value(jnp.moveaxis(leaf, 0, -1), by_row=True) for leaf in leaves], size)
    shapes, tree = jax.tree.flatten(result)
    whole = [_widened(value, kind.shape, size) for value, kind in zip(values, shapes, strict=True)]
    return jax.tree.unflatten(tree, whole)
