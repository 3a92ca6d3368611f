"""The one signature that all estimators share."""

from typing import Any, ClassVar, Literal, Protocol

from jaxtyping import Array, Complex, Float

from jaxcsi.link import Link
from jaxcsi.scsi.records import Scsi

Received = Complex[Array, "symbol subcarrier row column"]
Channels = Complex[Array, "user subcarrier row column"]
SlotReceived = Complex[Array, "occasion polarisation symbol subcarrier row column"]
SlotChannels = Complex[Array, "occasion polarisation user subcarrier row column"]
Scalar = Float[Array, ""]
DatabaseUse = Literal["unused", "optional", "required", "soundings", "ideal"]


class Estimator(Protocol):
    """Turns one slot's received DMRS into every user's channel, in two pure steps.

    ``apply`` gets one polarisation of one DMRS occasion. An estimator that wants the whole slot
    also has ``apply_slot(self, link, state, y, occasion_symbols)``, which is called in its place
    whenever a slot has more. Its ``y`` and its result have two more axes in front, ``(occasion,
    polarisation)``. All occasions' pilots have been turned into the first one's, so ``link.dmrs``
    serves them all, and ``occasion_symbols`` is a tuple of their first symbols in the slot.

    An estimator that learns also has ``fit(self, trials)``, which returns the trained estimator.
    A study calls it once for each set-up, with ``training_trials`` records (256 unless the
    estimator has that attribute) like those of :func:`draw_trials`. They go through the study's
    SNR points in turn; with ``fit_each_snr = True`` each SNR point is a set-up of its own.
    One whose ``is_trained`` is true is scored as it is.

    Attributes:
        database: Which SCSI ``prepare`` gets. ``"required"`` and ``"optional"``: the database's,
            of which the second can do without. ``"unused"``: none that tells anything, so one
            run serves all databases. ``"soundings"``: the ``Soundings`` of each user's cell in
            place of SCSI. ``"ideal"``: the true paths; for bounds only.

    Example:
        The trivial estimate, shrunk where the noise is strong:

        >>> class Shrunk:
        ...     database = "unused"
        ...     def prepare(self, link, scsi, noise_var):
        ...         return 1 / (1 + noise_var / 8)
        ...     def apply(self, link, state, y):
        ...         return state * Trivial().apply(link, None, y)
        >>> link = Link(dmrs=Dmrs(ports=(0,), num_prb=1))
        >>> @jax.jit
        ... def through(h):
        ...     state = Shrunk().prepare(link, None, noise_var=8.0)
        ...     return Shrunk().apply(link, state, transmit(link.dmrs, h))
        >>> np.allclose(through(np.ones(link.channel_shape, np.complex64)), 0.5, atol=1e-5)
        True

        ``run_sweep(estimator=["trivial", Shrunk])`` would score it.
    """

    database: ClassVar[DatabaseUse]

    def prepare(self, link: Link, scsi: Scsi, noise_var: Scalar) -> Any:
        """Everything that depends on statistics only, as a pytree of arrays.

        Args:
            link: The receiver's set-up.
            scsi: Statistics with a leading user axis.
            noise_var: Noise variance on one resource element and antenna.

        Returns:
            The state that :meth:`apply` takes.
        """

    def apply(self, link: Link, state: Any, y: Received) -> Channels:
        """The estimate for one slot.

        Args:
            link: The receiver's set-up.
            state: What :meth:`prepare` returned.
            y: The received DMRS, ``(symbol, subcarrier, row, column)``.

        Returns:
            The channels, ``(user, subcarrier, row, column)``, in the units of ``y``.
        """
