"""Antennas that hold no channel of their own."""

import numpy as np

from jaxcsi.data.plausibility.sample import Sample, by_antenna

_MOST_NAMED = 8


def copied_or_dead(sample: Sample) -> str | None:
    """Whether some antennas are zero, or exactly equal to others, throughout the sample."""
    shape = sample.shape[2:]
    alike: dict[bytes, list[int]] = {}
    dead: list[int] = []
    for antenna, values in enumerate(np.moveaxis(by_antenna(sample), -1, 0)):
        if values.any():
            # Adding zero turns -0.0 into 0.0, whose bytes differ.
            alike.setdefault((values + 0).tobytes(), []).append(antenna)
        else:
            dead.append(antenna)
    # Paths in one plane are equal all along the other axis, and one channel may be at broadside.
    in_a_plane = any(
        len(alike) == np.prod(shape) // shape[axis] > 1 and not np.diff(sample, axis=2 + axis).any()
        for axis in (0, 1)
    )
    at_broadside = len(alike) == 1 and (sample == sample[0]).all()

    axes = [n for n, size in enumerate(shape) if size > 1]

    def name(antenna: int) -> str:
        place = ", ".join(str(np.unravel_index(antenna, shape)[axis]) for axis in axes)
        return f"({place})" if len(axes) > 1 else place

    faults = [f"{name(antenna)} is zero" for antenna in dead]
    if not (in_a_plane or at_broadside):
        for first, *copies in alike.values():
            faults += [f"{name(copy)} equals {name(first)}" for copy in copies]
    if not faults:
        return None
    named = faults if len(faults) <= _MOST_NAMED else [*faults[:_MOST_NAMED], "and more"]
    by = ", ".join(("row", "column", "polarisation")[axis] for axis in axes)
    return (
        f"Some antennas are exact copies of others, or dead. By {by}, from 0: {'; '.join(named)}. "
        "They spoil the directions; check the program that wrote them, or leave them out."
    )
