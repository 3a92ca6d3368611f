"""Refusing an array whose axes would broadcast into a wrong answer."""

import numpy as np
from jaxtyping import ArrayLike

from jaxcsi.errors import InputError


def check_axes(name: str, array: ArrayLike, hint: str = "", **sizes: int | None) -> None:
    """Refuse ``array`` unless it has the named axes, with these sizes. None allows any size."""
    shape, advice = np.shape(array), f" {hint}" if hint else ""
    if len(shape) != len(sizes):
        wanted = f"have the axes ({', '.join(sizes)})" if sizes else "be a single number"
        raise InputError(f"{name} has shape {shape}, but must {wanted}.{advice}")
    for found, (axis, size) in zip(shape, sizes.items(), strict=True):
        if size is not None and found != size:
            raise InputError(
                f"{name} has shape {shape}: its axis '{axis}' has length {found}, but the set-up "
                f"has {size}. The axes are ({', '.join(sizes)}).{advice}"
            )
