"""The values of single jobs, as chunks and results store them so that a study can go on."""

import json
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

WAYS_OUT = "Choose another output file, or replace it (--overwrite, overwrite=True)."


class Origin(NamedTuple):
    """Which run computed some values.

    Attributes:
        library: A digest of jaxcsi and JAX. It is empty for release 0.2, which stored none.
        code: A digest of that and of the code of all the run's jobs.
        earlier: The release and ``code`` of each run under other libraries whose values it took.
    """

    library: str = ""
    code: str = ""
    earlier: tuple[tuple[str, str], ...] = ()

    def to_json(self) -> str:
        """As files hold it."""
        return json.dumps(self._asdict())

    @staticmethod
    def from_json(text: str) -> "Origin":
        """What :meth:`to_json` wrote."""
        stored = json.loads(text)
        return Origin(stored["library"], stored["code"], tuple(map(tuple, stored["earlier"])))


class Record(NamedTuple):
    """Stored values: entry ``entry[i]`` of job ``keys[job[i]]`` was ``value[i]`` in ``trial[i]``.

    Attributes:
        code: Each job's, as :class:`jaxcsi.run.code.JobCode` writes it; empty before release 0.3.
        witness: See :class:`jaxcsi.run.tasks.Output`. It stands with a job's first entry, and is
            NaN elsewhere and where there is none.
        study: The study that wrote them, as JSON; only used to explain a refusal. Of a run's
            chunks, only the first has it.
        version: The jaxcsi that computed them.
        origin: None for release 0.1, whose keys follow a rule that no longer exists.
    """

    keys: np.ndarray
    code: np.ndarray
    job: Int[np.ndarray, " value"]
    entry: Int[np.ndarray, " value"]
    trial: Int[np.ndarray, " value"]
    value: Float[np.ndarray, " value"]
    witness: Float[np.ndarray, " value"]
    study: str
    version: str
    origin: Origin | None
