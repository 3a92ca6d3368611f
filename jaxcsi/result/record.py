"""The values of single jobs, as chunks and results store them so that a study can go on."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

WAYS_OUT = "Choose another output file, or replace it (--overwrite, overwrite=True)."


class Record(NamedTuple):
    """Stored values: entry ``entry[i]`` of job ``keys[job[i]]`` was ``value[i]`` in ``trial[i]``.

    Attributes:
        study: The study that wrote them, as JSON; only used to explain a refusal.
        version: The jaxcsi that computed them.
        fingerprints: Of the code that computed them. Release 0.1 stored none, and its keys follow
            a rule that no longer exists.
    """

    keys: np.ndarray
    job: Int[np.ndarray, " value"]
    entry: Int[np.ndarray, " value"]
    trial: Int[np.ndarray, " value"]
    value: Float[np.ndarray, " value"]
    study: str
    version: str
    fingerprints: frozenset[str] | None
