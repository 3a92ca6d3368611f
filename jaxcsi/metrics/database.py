"""What a database costs, and whom it leaves out."""

from typing import Any

from jaxtyping import Array, ArrayLike, Float

from jaxcsi.metrics.base import Metric

# As in the file, at four bytes a number. A cell has its two indices, its diffuse power, its weight
# and its counts of paths and soundings. A path has a delay, two cosines, two jitters, two powers.
CELL_BYTES, PATH_BYTES = 24, 28


def stored_bytes(path_power: Float[Array, "entry path"], num_entries: ArrayLike) -> Any:
    """The bytes of so many entries, with as many paths on average as those of a sample."""
    return num_entries * (
        CELL_BYTES + PATH_BYTES * (path_power > 0).sum(axis=-1).mean(dtype=path_power.dtype)
    )


def unmapped_share(path_power: Float[Array, "user path"]) -> Any:
    """The share of the users who get no paths."""
    return (path_power == 0).all(axis=-1).mean(dtype=path_power.dtype)


DATABASE_BYTES = Metric(
    function=stored_bytes,
    name="database_bytes",
    variable="database_bytes",
    long_name="Size of the database",
    units="bytes",
    reads="database",
)
UNMAPPED_SHARE = Metric(
    function=unmapped_share,
    name="unmapped_share",
    variable="unmapped_share",
    long_name="Share of users without paths",
    reads="database",
)
