"""Each user's power in one slot, also beside a much stronger user of its cover.

Despreading hands a tenth of a user's power to the others of its cover, which would bury a weak one.
So a cover's covariance is modelled as ``R = sum_b p_b C_b + s I``, with one term for each user and
span of delays, and the likeliest ``p_b`` are found by ``p_b <- p_b tr(C_b R^-1 S R^-1) /
tr(C_b R^-1)``, where ``S`` is the sample covariance. A user's power is then its posterior mean.
"""

import numpy as np
from jaxtyping import Complex, Float

from jaxcsi.data.slot import CheckedSlot
from jaxcsi.dmrs.config import Dmrs
from jaxcsi.dmrs.sequence import pilot_grid
from jaxcsi.estimators.profile import CYCLIC_PREFIX

# The band is cut into stretches of so many pilots, which give each user of a cover 12 delays.
_STRETCH, _CODE_LENGTH, _ROUNDS = 48, 4, 20
# The spans' middles, in symbols: from the earliest timing offset to the end of the cyclic prefix.
_SPAN = CYCLIC_PREFIX / 10
_DELAYS = _SPAN * np.arange(-5, 11)
# One user's early spans are another's late ones. The fit keeps the ratio in which two such start,
# so they start from the users' despread powers and a profile that decays to both sides.
_PROFILE = np.exp(-np.abs(_DELAYS) / (CYCLIC_PREFIX / 5))
# Keeps ``R`` invertible in a slot without noise, as a share of the slot's power.
_LEAST_NOISE = 1e-7


def parted_powers(
    slot: CheckedSlot, despread: Float[np.ndarray, " user"]
) -> Float[np.ndarray, " user"]:
    """The users' shares of ``slot.power``. The fit starts from their ``despread`` ones."""
    dmrs, covers = slot.link.dmrs, slot.link.dmrs.covers
    size = min(_STRETCH, dmrs.num_pilots)
    starts = np.minimum(np.arange(0, dmrs.num_pilots, size), dmrs.num_pilots - size)
    # Stretches that start with the codes' period all have the same covariance.
    stretches = (starts - starts % _CODE_LENGTH)[:, None] + np.arange(size)
    y = slot.by_occasion()
    y = y.reshape(-1, *y.shape[2:4], slot.link.array.size) * pilot_grid(dmrs).conj()[..., None]
    noise_var = max(slot.noise_var / slot.power / dmrs.num_symbols, _LEAST_NOISE)
    shapes, power = _covariances(slot.link.dmrs, size), np.zeros(dmrs.num_users)
    start = np.outer(despread, _PROFILE / _PROFILE.sum())
    for members, in_use in zip(covers.members, covers.in_use, strict=True):
        users, first = members[in_use], members[0]
        of_cover = np.tensordot(dmrs.time_code[first] / dmrs.num_symbols, y, (0, 1))
        seen = of_cover[:, dmrs.pilot_subcarriers[first][stretches]].swapaxes(2, 3)
        power[users] = _fit(seen.reshape(-1, size), shapes[users], start[users], noise_var)
    return power


def _covariances(dmrs: Dmrs, size: int) -> Complex[np.ndarray, "user span pilot pilot"]:
    """``C_b`` on the first pilots: power 1 spread evenly over a span, with the user's code."""
    lag = np.subtract.outer(dmrs.pilot_offsets[:size], dmrs.pilot_offsets[:size])
    spans = np.sinc(_SPAN * lag) * np.exp(-2j * np.pi * _DELAYS[:, None, None] * lag)
    code = dmrs.frequency_code[:, None, :size]
    return code[..., None] * spans * code[..., None, :].conj()


def _fit(
    seen: Complex[np.ndarray, "sample pilot"],
    shapes: Complex[np.ndarray, "user span pilot pilot"],
    power: Float[np.ndarray, "user span"],
    noise_var: float,
) -> Float[np.ndarray, " user"]:
    """The powers of one cover's users, from a first guess for each span."""
    sample, noise = seen.T @ seen.conj() / len(seen), noise_var * np.eye(seen.shape[1])
    for _ in range(_ROUNDS):
        inverse = np.linalg.inv(np.tensordot(power, shapes, 2) + noise)
        found, expected = (
            np.tensordot(shapes, matrix.T, 2).real
            for matrix in (inverse @ sample @ inverse, inverse)
        )
        power = power * found / expected
    own = np.einsum("us,usij->uij", power, shapes)
    wiener = own @ np.linalg.inv(own.sum(axis=0) + noise)
    posterior = wiener @ sample @ wiener.conj().mT + own - wiener @ own
    return np.trace(posterior, axis1=1, axis2=2).real / len(sample)
