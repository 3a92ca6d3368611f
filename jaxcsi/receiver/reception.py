"""What a detector gets, and what comes of it."""

import dataclasses
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, PRNGKeyArray

from jaxcsi.dmrs.transmit import resource_grid
from jaxcsi.link import Link
from jaxcsi.pusch.detection import Channel, Received, on_symbols
from jaxcsi.pusch.shared_channel import Llrs, SharedChannel
from jaxcsi.receiver.estimation import Entries


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Reception:
    """All that a receiver has of one slot. It is a pytree, with no true channel or sent bit in it.

    The axis ``antenna`` runs over columns, then rows, then polarisations.

    Attributes:
        link: The receiver's set-up.
        pusch: The shared channel, with its encoder, mapper, demapper and decoder.
        y: The received slot, ``(symbol, subcarrier, antenna)``, with all 14 symbols.
        h_hat: The estimate, ``(symbol, port, subcarrier, antenna)``, on all 14 symbols or on one
            that holds for all. It includes the turn by the users' frequency offsets.
        noise_var: The variance of noise and interference on one element of data and one antenna.
        scsi: What the database holds for each port's user. None for a detector whose ``database``
            is ``"unused"``.
        key: For a detector's random draws.
    """

    link: Link = dataclasses.field(metadata={"static": True})
    pusch: SharedChannel
    y: Received
    h_hat: Channel
    noise_var: Float[Array, ""]
    scsi: Entries | None = None
    key: PRNGKeyArray | None = None

    @property
    def y_data(self) -> Received:
        """``y`` on the symbols that hold any data."""
        return self.y[self.pusch.layout.data_symbols]

    @property
    def h_data(self) -> Channel:
        """``h_hat`` on those symbols, or on one that holds for all."""
        return on_symbols(self.h_hat, self.pusch.layout.data_symbols)

    @property
    def pilots(self) -> Complex[Array, "dmrs_symbol port subcarrier"]:
        """What each port sends on the symbols ``pusch.layout.dmrs_symbols``, with its boost."""
        layout = self.pusch.layout
        sent = np.concatenate([resource_grid(occasion) for occasion in layout.occasions])
        return jnp.asarray(sent * layout.boost**0.5, self.y.dtype)


class Detector(Protocol):
    """Turns a :class:`Reception` into the LLRs of each user's coded bits, as a pure function.

    A detector that learns also has ``fit(self, trials)``, which returns the trained detector. It
    is trained like an :class:`Estimator`, once for each estimator and for perfect CSI. Each trial
    has the ``reception``, what was ``sent`` (``payload``, ``coded`` and ``x``) and the true ``h``.
    With ``database = "unused"`` it gets no SCSI, so none is built for it.

    Example:
        The matched filter, which takes the other users for noise:

        >>> def matched(slot):
        ...     power = (abs(slot.h_data) ** 2).sum(-1)
        ...     x_hat = (slot.h_data.conj() * slot.y_data[:, None]).sum(-1) / power
        ...     return slot.pusch.demap(x_hat, slot.noise_var / power)

        ``run_sweep(detector=["mmse", matched], metrics="bler")`` would score it.
    """

    def __call__(self, slot: Reception) -> Llrs:
        """Detect one slot.

        Args:
            slot: All that the receiver has.

        Returns:
            ``log P(0) / P(1)`` of each coded bit, ``(user, coded)``, as ``slot.pusch.demap`` gives.
        """


class Detected(NamedTuple):
    """The soft bits, each user's decoded payload, and whether its CRC holds."""

    llr: Llrs
    bits: Bool[Array, "user bit"]
    crc_ok: Bool[Array, " user"]
