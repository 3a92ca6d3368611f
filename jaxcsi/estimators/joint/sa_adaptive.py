"""The joint estimator with a prior that is learned again from each slot."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from jaxcsi._tracing import check_range, settings
from jaxcsi.dmrs.despread import despread_time
from jaxcsi.estimators.base import DatabaseUse, Scalar
from jaxcsi.estimators.beams.basis import (
    Beams,
    beams_from,
    into_beams,
    row_covariance,
    symmetric_vertical,
)
from jaxcsi.estimators.beams.wiener import filter_snapshots
from jaxcsi.estimators.joint.aliases import SPREADS, over_aliases, resolve_aliases
from jaxcsi.estimators.joint.beam_paths import beam_paths
from jaxcsi.estimators.joint.relearn import LEAST_POWER, Spectrum, relearn, updates_for
from jaxcsi.estimators.joint.sharing import (
    Spectra,
    database_weight,
    leaning,
    share_out,
    with_neighbours,
)
from jaxcsi.estimators.pooling import (
    Estimates,
    SlotEstimator,
    Snapshots,
    learning_weights,
    noise_and_shares,
)
from jaxcsi.estimators.prior import Index, as_unit, sum_over_cover, sum_over_covers
from jaxcsi.estimators.profile import exponential_spectra, generic_profile
from jaxcsi.linalg.magnitude import squared_magnitude
from jaxcsi.link import Link
from jaxcsi.programs.batching import map_items
from jaxcsi.scsi.records import Scsi

# The delay grid is so many times finer than the band resolves.
_OVERSAMPLING = 4
# How far above the prior a delay's power may plausibly lie: one cluster on one point of the grid.
_CONCENTRATION = 100.0
# Without a database, this share of the power starts evenly on all aliases of its delay.
_START_ON_ALIASES = 0.3
# Learning assumes no better SNR than this, where single precision still resolves its statistics.
_MAX_LEARNING_SNR = 1e3
# The least share of the received power that is taken for signal.
_LEAST_SIGNAL = 1e-3


class Start(NamedTuple):
    """The prior before the slot. Spectra have their users' codes, and unit power for a mean user.

    Attributes:
        beams: Each cover's beams.
        trusted: Each user's delay spectrum in each of them, as the database has it.
        doubted: What each user has in every beam besides, in case the database is wrong.
        generic: The generic profiles of each cover's users.
        parts: The same for each exponential profile of ``aliases.SPREADS``.
        complete: Whether the database has paths for every user of each cover.
        in_beam: Each cover's power in each beam.
        known: The share of each cover's power that lies on paths of the database.
        noise_var: The noise on a pilot, at the slot's own scale.
    """

    beams: Beams
    trusted: Float[Array, "user beam delay"]
    doubted: Float[Array, "user 1 delay"]
    generic: Float[Array, "cover delay"]
    parts: Float[Array, "cover part delay"]
    complete: Bool[Array, " cover"]
    in_beam: Float[Array, "cover beam"]
    known: Float[Array, " cover"]
    noise_var: Scalar


class _CoverPilots(NamedTuple):
    """A cover's pilots, their mean noise, and each beam's noise over that mean."""

    y: Complex[Array, "snapshot beam pilot"]
    noise_var: Scalar
    noise: Float[Array, " beam"]


@settings
class SaAdaptive(SlotEstimator):
    """Starts from the prior of :class:`SaJoint`, fits it to the slot, then filters each beam.

    The slot tells at which delays and in which beams a cover has power; the prior only tells
    whose it is. So a wrong database costs little, and none is needed.

    Attributes:
        rounds: How far to learn the delay spectrum, in plain updates. With momentum, about two
            thirds as many are run, so neighbouring values can coincide: 2 and 3 both run two.
        doubt: Share of each user's power that starts on the generic profile, in case the
            database is wrong.
        whole_slot: Whether to learn one prior from all of a slot's occasions and polarisations,
            and to pool the occasions as far as each user's channel holds still.
        measure_interference: Whether to measure in the slot how the noise differs between the
            beams, as that from a neighbouring cell does.
    """

    database: ClassVar[DatabaseUse] = "optional"
    rounds: int = 14
    doubt: float = 0.01
    whole_slot: bool = True
    measure_interference: bool = True

    def __post_init__(self) -> None:
        check_range("rounds", self.rounds, 0, 1000)
        check_range("doubt", self.doubt, 1e-6, 1)

    def prepare(self, link: Link, scsi: Scsi, noise_var: Scalar) -> Start:
        """The starting prior; see :class:`Estimator`."""
        dmrs, size = link.dmrs, _OVERSAMPLING * link.dmrs.num_subcarriers
        beams, paths = beam_paths(link, scsi)
        power = paths.path_power + paths.unseen_power
        scale = 1 / jnp.maximum(power.mean(), jnp.finfo(power.dtype).tiny)
        code_delay = np.asarray(-dmrs.cyclic_shift / dmrs.code_period, power.dtype)
        # If the database is wrong, a user may be on time however late its stored paths begin.
        origin = jnp.minimum(paths.unseen.origin, 0) + code_delay
        generic = jax.vmap(lambda at: generic_profile(at).spectrum(size))(origin)
        spreads = jnp.asarray(SPREADS, power.dtype)
        parts = jax.vmap(lambda at: exponential_spectra(at, spreads, size))(origin)
        paths = paths.delayed(link, code_delay)
        trusted = map_items(lambda user: scale * user.spectrum(link, size), paths)
        doubted = (self.doubt * scale * power[:, None] * generic + LEAST_POWER)[:, None]
        in_beam = scale * (paths.power.sum(axis=-1) + paths.unseen_power[:, None]) + LEAST_POWER
        by_user = generic, parts, in_beam, scale * paths.path_power
        generic, parts, in_beam, on_paths = (sum_over_covers(link, x) for x in by_user)
        # Rounding must not take this outside the range of a share.
        known = jnp.minimum(on_paths / in_beam.mean(axis=1), 1)
        pilot_noise = noise_var / dmrs.num_symbols
        complete = (paths.path_power > 0)[dmrs.covers.members].all(axis=1)
        return Start(beams, trusted, doubted, generic, parts, complete, in_beam, known, pilot_noise)

    def _filter(self, link: Link, state: Start, y: Snapshots) -> Estimates:
        dmrs, y_ls = link.dmrs, jax.vmap(lambda y: despread_time(link.dmrs, y), out_axes=1)(y)

        # Work at unit power per user, as received: the database's own scale may be wrong too.
        per_user = len(y_ls) / dmrs.num_users
        scale = as_unit(per_user * squared_magnitude(y_ls).mean(), state.noise_var)
        beams = _beams(link, state, y_ls * jax.lax.rsqrt(scale))
        y_beam = jax.vmap(lambda y: into_beams(link, beams, y))(y)
        pilots = y_beam * jax.lax.rsqrt(scale)
        noise_var = (state.noise_var / scale).astype(scale.dtype)

        noise, shares = noise_and_shares(dmrs, pilots, noise_var, self.measure_interference)
        weights, in_mix = learning_weights(dmrs, shares)
        # Quiet beams tell best how far the received power is from the prior's.
        excess = squared_magnitude(pilots).mean(axis=(0, 3)) / noise - noise_var
        signal = jnp.maximum(excess.sum() / (state.in_beam / noise).sum(), _LEAST_SIGNAL)
        weighted = pilots * jnp.sqrt(weights)[..., None, None]

        def learn(cover: Index) -> tuple[Spectra, Spectrum]:
            pilots = _CoverPilots(weighted[:, cover], noise_var, noise[cover])
            return self._learn(link, state, cover, signal * in_mix, pilots)

        learned, kept = map_items(learn, jnp.arange(len(y_ls)))

        def spectrum(user: Index, cover: Index) -> Spectra:
            # Users share each delay and beam as they do in the prior.
            trusted, doubted = state.trusted[user], state.doubted[user]
            return signal * (learned[cover] * (trusted + doubted) + kept[cover] * trusted)

        return filter_snapshots(link, beams, spectrum, shares, noise_var * noise, y_beam)

    def _learn(
        self,
        link: Link,
        state: Start,
        cover: Index,
        level: Float[Array, " user"],
        pilots: _CoverPilots,
    ) -> tuple[Spectra, Spectrum]:
        """The factors on a cover's whole prior and on its trusted part.

        ``level`` is each user's power in the pilots over that in the prior.
        """

        def of_user(user: Index) -> Spectra:
            return level[user] * (state.trusted[user] + state.doubted[user])

        # Beams that are scaled to the same noise can share one covariance.
        gain = 1 / pilots.noise[:, None]
        y, prior = jnp.sqrt(gain) * pilots.y, gain * sum_over_cover(link, of_user, cover)
        dmrs, pooled, known = link.dmrs, prior.mean(axis=0), state.known[cover]
        user_power = level.mean() * gain.mean()
        noise_var = jnp.maximum(pilots.noise_var, user_power / _MAX_LEARNING_SNR)

        start, plausible = pooled, _CONCENTRATION * (pooled + user_power * state.generic[cover])
        in_pairs = dmrs.dmrs_type == 2  # single pilots cannot tell aliases apart at all
        if in_pairs:
            # The prior has its say among the aliases afterwards, and must not have it twice.
            start += _START_ON_ALIASES * (1 - known) * over_aliases(pooled)
            plausible += over_aliases(plausible)
        evidence = relearn(dmrs, start, plausible, noise_var, y, updates_for(self.rounds))
        evidence = evidence._replace(seen=with_neighbours(link.array, evidence.seen, pilots.noise))
        if in_pairs:
            # The generic profile of a user without paths would vouch for any late path.
            vouching = jnp.where(state.complete[cover], known, 0)
            evidence = resolve_aliases(evidence, prior, vouching, state.parts[cover])

        on_path = noise_var / dmrs.num_pilots
        learned = share_out(prior, known, evidence, leaning(y, noise_var), on_path)
        kept = known * database_weight(pooled, evidence.gamma, on_path / link.array.size**0.5)
        return (1 - kept) * learned / prior, kept


def _beams(
    link: Link, state: Start, y_ls: Complex[Array, "cover snapshot pilot row column"]
) -> Beams:
    """The database's beams, or the slot's own for a cover whose prior is the same in all beams."""
    covariance = jax.vmap(row_covariance)(y_ls) / y_ls[0, :, :, 0].size
    own = beams_from(link, symmetric_vertical(covariance))
    return jnp.where(state.known[:, None, None] > 0, state.beams, own)
