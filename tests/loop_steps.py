"""Counts the loop steps that an accelerator would take one after another."""

from typing import NamedTuple

import jax
from jax.extend.mlir import ir


class _Carried(NamedTuple):
    """The value at one place of a loop's state, as a step begins."""

    place: int


def loop_steps(function, *args, platform="cuda"):
    """The steps of all loops in ``function(*args)``, lowered for ``platform``.

    Loops that follow one another add up, nested ones multiply, and of several branches the longest
    counts. A loop that may stop early counts at its limit. Nothing is compiled or run, so ``args``
    may be ``jax.ShapeDtypeStruct``; bind static arguments with ``functools.partial``.

    Raises:
        ValueError: For a loop with no counter that runs between constant bounds.
    """
    module = jax.jit(function).trace(*args).lower(lowering_platforms=(platform,)).compiler_ir()
    functions = {ir.StringAttr(op.attributes["sym_name"]).value: op for op in _ops(module.body)}

    def in_block(block, arguments=()):
        known, steps = dict(zip(block.arguments, arguments, strict=False)), 0
        for op in _ops(block):
            operands = [_constant(value, known) for value in op.operands]
            if op.name == "func.call":
                callee = functions[ir.FlatSymbolRefAttr(op.attributes["callee"]).value]
                steps += in_block(callee.regions[0].blocks[0], operands)
            elif op.name == "stablehlo.while":
                inner = sum(in_block(region.blocks[0]) for region in op.regions)
                steps += _trips(op, operands, known) * max(inner, 1)
            else:
                steps += max((in_block(b) for r in op.regions for b in r.blocks), default=0)
        return steps

    return in_block(functions["main"].regions[0].blocks[0])


def _ops(block):
    return [view.operation for view in block.operations]


def _maker(value):
    """The operation that gives ``value``, or None for an argument of a block."""
    return None if isinstance(value.owner, ir.Block) else value.owner.operation


def _constant(value, known):
    """What ``known`` holds for ``value``, or its integer if it is a constant, or else None."""
    op = _maker(value)
    if op is None:
        return known.get(value)
    if op.name == "stablehlo.convert":
        return _constant(op.operands[0], known)
    if op.name == "stablehlo.constant" and str(value.type) in ("tensor<i32>", "tensor<i64>"):
        return ir.DenseIntElementsAttr(op.attributes["value"])[0]
    return None


def _compares(op, relation):
    return op.name == "stablehlo.compare" and relation in str(op.attributes["comparison_direction"])


def _trips(loop, start, outside):
    """The most steps that a while loop's condition allows."""
    condition, body = (region.blocks[0] for region in loop.regions)
    known = dict(outside)
    for block in (condition, body):
        known |= {value: _Carried(place) for place, value in enumerate(block.arguments)}
    results = list(_ops(body)[-1].operands)

    def fixed(value):
        found = _constant(value, known)
        if isinstance(found, _Carried):
            return start[found.place] if _constant(results[found.place], known) == found else None
        return found

    def stride(counter):
        op = _maker(results[counter.place])
        if op and op.name == "stablehlo.add" and _constant(op.operands[0], known) == counter:
            return fixed(op.operands[1])
        return None

    def limits(test):
        op = _maker(test)
        if op and op.name == "stablehlo.and":
            return [limit for operand in op.operands for limit in limits(operand)]
        # JAX turns a weakly typed truth value into a plain one as "convert(value != false)".
        if op and (op.name == "stablehlo.convert" or _compares(op, "NE")):
            return limits(op.operands[0]) if str(op.operands[0].type) == "tensor<i1>" else []
        if op and _compares(op, "LT"):
            counter, end = _constant(op.operands[0], known), fixed(op.operands[1])
            if isinstance(counter, _Carried):
                first, step = start[counter.place], stride(counter)
                if None not in (first, end, step) and step > 0:
                    return [len(range(first, end, step))]
        return []

    found = limits(_ops(condition)[-1].operands[0])
    if not found:
        raise ValueError(f"a loop has no fixed limit on its steps: {str(loop.location)[:200]}")
    return min(found)
