"""The Bayesian estimators against their equations, with every matrix written out."""

import jax
import numpy as np
import pytest

from jaxcsi.dmrs.transmit import resource_grid
from jaxcsi.estimators import ESTIMATORS
from jaxcsi.paths import Paths
from jaxcsi.programs.batching import tuned_for
from jaxcsi.scsi.records import Scsi
from tests import oracle

NOISE_VAR = 0.05
# Float32 through systems with condition numbers up to a few thousand, on channels of power 1.
TOLERANCE = 2e-3
PREFIX = 144 / 2048
links = pytest.mark.parametrize("link", oracle.LINKS.values(), ids=oracle.LINKS)
links_and_forms = pytest.mark.parametrize(
    ("link", "form"),
    list(zip(oracle.LINKS.values(), ["accelerator", "cpu", "cpu"], strict=True)),
    ids=oracle.LINKS,
)


class Slot:
    """A random slot, and the pieces of the paper's signal model."""

    def __init__(self, link):
        rng, users = np.random.default_rng(0), link.dmrs.num_users
        self.link, self.size = link, link.dmrs.num_subcarriers
        paths = oracle.random_paths(rng, users, 5)
        self.scsi = Scsi(
            paths,
            *np.float32(rng.uniform(0, 1, (2, users, 5)) * [[[2e-7]], [[0.1]]]),
            np.float32(rng.uniform(0.01, 0.2, users)),
            paths.power[:, ::-1],
        )
        self.sent = resource_grid(link.dmrs)
        h = oracle.fading_channels(rng, paths, link).reshape(users, self.size, -1)
        self.y = np.einsum("tuk,ukm->tkm", self.sent, h)
        self.y += np.sqrt(NOISE_VAR) * oracle.complex_normal(rng, *self.y.shape)
        self.lag = np.subtract.outer(np.arange(self.size), np.arange(self.size))

    def run(self, name, **options):
        link, estimator = self.link, ESTIMATORS[name](**options)
        y = self.y.reshape(len(self.y), *link.channel_shape[1:])
        step = jax.jit(lambda s, y: estimator.apply(link, estimator.prepare(link, s, NOISE_VAR), y))
        return np.reshape(step(self.scsi, y), (link.dmrs.num_users, self.size, -1))

    def mixing(self, user):
        """The matrix from a user's channel to all received resource elements."""
        return np.vstack([np.diag(symbol) for symbol in self.sent[:, user]])

    def wiener(self, covariances, noise_var):
        """For each user, the LMMSE filter from all resource elements, with no despreading."""
        mixing = [self.mixing(user) for user in range(len(covariances))]
        total = sum(a @ r @ a.conj().T for a, r in zip(mixing, covariances, strict=True))
        inverse = np.linalg.inv(total + noise_var * np.eye(len(total)))
        return [r @ a.conj().T @ inverse for a, r in zip(mixing, covariances, strict=True)]

    def user(self, user):
        return jax.tree.map(lambda x: np.float64(x[user]), self.scsi)

    def generic(self, shrink=1, longest=1):
        spreads = np.minimum(shrink * np.array([-1, 1, 4, 16, 64]) / 64, longest) * PREFIX
        parts = 1 / (1 + 2j * np.pi * self.lag[..., None] * spreads)
        return np.average(parts, axis=-1, weights=[2, 8, 4, 2, 1])

    def path_covariances(self, scsi, moving):
        turn = 2 * np.pi * 30e3 * self.lag[..., None]
        fading = 1 + moving * (turn * scsi.delay_jitter_s) ** 2 / 2
        return np.exp(-1j * turn * scsi.paths.delay_s) / fading

    def steering(self, paths: Paths):
        return oracle.antenna_vectors(paths.cos_vertical, paths.cos_horizontal, self.link.array)

    def interpolated(self, user, values, known=None):
        known = np.flatnonzero(self.sent[0, user]) if known is None else known
        return np.array([np.interp(np.arange(self.size), known, x) for x in values.T]).T


def diffuse_parts(scsi):
    weight = np.minimum(scsi.paths.power, scsi.diffuse_power)
    near = 0.95 * scsi.diffuse_power / (1 + scsi.diffuse_power)  # the paths sum to 1
    return near * weight / weight.sum(), scsi.diffuse_power - near


@links
def test_trivial(link):
    slot, length = Slot(link), 2 if max(link.dmrs.ports) < 4 * link.dmrs.num_groups else 4
    expected = []
    for user, sent in enumerate(slot.sent.swapaxes(0, 1)):
        pilots = np.flatnonzero(sent[0])
        blocks = [pilots[: end + length][-length:] for end in range(0, len(pilots), length)]
        means = [np.mean(sent[:, b, None].conj() * slot.y[:, b], axis=(0, 1)) for b in blocks]
        expected.append(slot.interpolated(user, np.array(means), np.mean(blocks, axis=1)))

    np.testing.assert_allclose(slot.run("trivial"), expected, atol=1e-5)  # float32 sums only


@pytest.mark.parametrize(
    ("name", "printed", "form"),
    [
        ("type2-full", False, "cpu"),
        ("type1-odd", False, "accelerator"),
        ("type2-single", False, "cpu"),
        ("type2-full", True, "accelerator"),
        ("type1-odd", True, "cpu"),
    ],
)
def test_sa_bce(name, printed, form):
    link = oracle.LINKS[name]
    slot = Slot(link)
    users = [slot.user(user) for user in range(link.dmrs.num_users)]
    users = users if printed else [oracle.confirmed(scsi) for scsi in users]
    timing_s, r_f = [0 if printed else oracle.first_arrival_s(scsi) for scsi in users], []
    for scsi, origin_s in zip(users, timing_s, strict=True):
        near, anywhere = (0, 0) if printed else diffuse_parts(scsi)
        per_path = slot.path_covariances(scsi, moving=not printed)
        generic = slot.generic() * np.exp(-2j * np.pi * 30e3 * origin_s * slot.lag)
        r_f.append(per_path @ (scsi.paths.power + near) + anywhere * generic)
    # The paper overlooks that time despreading lowers the noise.
    filters = slot.wiener(r_f, NOISE_VAR * (link.dmrs.num_symbols if printed else 1))
    expected = []
    for user, (scsi, r, weight) in enumerate(zip(users, r_f, filters, strict=True)):
        pilots, identity = np.flatnonzero(slot.sent[0, user]), np.eye(link.array.size)
        error = np.diag(r - weight @ slot.mixing(user) @ r).real[pilots].mean()
        a, column = slot.steering(scsi.paths), np.arange(link.array.size) % link.array.columns
        moved = (
            np.pi * (not printed) * np.subtract.outer(column, column)[..., None] * scsi.cos_jitter
        )
        r_s = (a[:, None] * a.conj() * np.cos(moved)) @ scsi.paths.power
        r_s += (not printed) * scsi.diffuse_power * identity
        second = r_s @ np.linalg.inv(r_s + (NOISE_VAR if printed else error) * identity)
        h_tilde = (weight @ np.vstack(slot.y))[pilots] @ second.T
        expected.append(oracle.interpolated(h_tilde, pilots, slot.size, timing_s[user]))

    with tuned_for(form):
        actual = slot.run("sa-bce-printed" if printed else "sa-bce")
    np.testing.assert_allclose(actual, expected, atol=TOLERANCE)


@links_and_forms
def test_lmmse(link, form):
    slot, covariances = Slot(link), []
    bank = [slot.generic(longest=0.5**halvings) for halvings in range(7)]
    for user, sent in enumerate(slot.sent.swapaxes(0, 1)):
        pilots = np.flatnonzero(sent[0])
        seen = np.mean(sent[:, pilots, None].conj() * slot.y[:, pilots], axis=0)
        sharing = np.flatnonzero(link.dmrs.covers.of_user == link.dmrs.covers.of_user[user])
        codes = sent[0, pilots].conj() * slot.sent[0][sharing][:, pilots]
        power, misfit = (np.mean(np.abs(seen) ** 2) - NOISE_VAR / len(sent)) / len(sharing), []
        for r in bank:
            c = power * r[np.ix_(pilots, pilots)] * (codes.T @ codes.conj())
            c += NOISE_VAR / len(sent) * np.eye(len(pilots))
            whitened = np.vdot(seen, np.linalg.solve(c, seen)).real
            misfit.append(whitened / link.array.size + np.linalg.slogdet(c)[1])
        covariances.append(power * bank[max(np.argmin(misfit) - 1, 0)])
    expected = [weight @ np.vstack(slot.y) for weight in slot.wiener(covariances, NOISE_VAR)]

    with tuned_for(form):
        np.testing.assert_allclose(slot.run("lmmse", antenna_stage=False), expected, atol=TOLERANCE)


@links_and_forms
def test_sa_joint(link, form):
    slot, (rows, columns) = Slot(link), link.channel_shape[2:]
    prepare = jax.jit(lambda scsi: ESTIMATORS["sa-joint"]().prepare(link, scsi, NOISE_VAR))
    beams = np.asarray(prepare(slot.scsi).beams, complex)[link.dmrs.covers.of_user]
    identity = np.broadcast_to(np.eye(rows * columns), beams.shape)
    np.testing.assert_allclose(beams.conj().mT @ beams, identity, atol=1e-5)  # float32
    apart = np.subtract.outer(*2 * [np.arange(rows * columns) % columns])[..., None]

    expected = np.zeros((len(beams), slot.size, rows * columns), complex)
    for index in range(rows * columns):
        covariances = []
        for user, beam in enumerate(beams[..., index]):
            scsi = slot.user(user)
            a = slot.steering(scsi.paths)
            r_s = a[:, None] * a.conj() / (1 + (2 * np.pi * scsi.cos_jitter * apart) ** 2 / 2)
            gain = np.einsum("m,mnl,n->l", beam.conj(), r_s, beam).real
            any_azimuth = np.einsum("m,mnl,n->l", beam.conj(), r_s * (apart == 0), beam).real
            near, anywhere = diffuse_parts(scsi)
            elevation = (any_azimuth @ near + anywhere) / scsi.diffuse_power
            power = gain * np.sqrt(scsi.paths.power * scsi.fitted_power) + elevation * near / 2
            first_s = oracle.first_arrival_s(scsi)
            excess_s = np.abs(scsi.paths.delay_s - first_s) + scsi.delay_jitter_s
            reach = np.clip(2 * 30e3 * np.average(excess_s, weights=near) / PREFIX, 1 / 64, 1)
            unseen = slot.generic(reach) * np.exp(-2j * np.pi * 30e3 * first_s * slot.lag)
            covariances.append(slot.path_covariances(scsi, True) @ power + anywhere * unseen)
        for user, weight in enumerate(slot.wiener(covariances, NOISE_VAR)):
            beam = beams[user, :, index]
            expected[user] += np.outer(weight @ np.vstack(slot.y) @ beam.conj(), beam)

    with tuned_for(form):
        actual = slot.run("sa-joint", measure_interference=False)
    np.testing.assert_allclose(actual, expected, atol=TOLERANCE)


@links_and_forms
def test_ideal_bound(link, form):
    slot, rays, seen = Slot(link), [], []
    for user in range(link.dmrs.num_users):
        paths = slot.user(user).paths
        b = oracle.delay_vectors(paths.delay_s, slot.size)
        rays.append(b[:, None] * slot.steering(paths) * np.sqrt(paths.power))
        seen.append(np.tensordot(slot.mixing(user), rays[-1], 1).reshape(-1, 5))
    a = np.hstack(seen)
    gains = np.linalg.solve(
        a.conj().T @ a + NOISE_VAR * np.eye(a.shape[1]), a.conj().T @ slot.y.ravel()
    )
    expected = [ray @ gain for ray, gain in zip(rays, gains.reshape(-1, 5), strict=True)]

    with tuned_for(form):
        np.testing.assert_allclose(slot.run("ideal-bound"), expected, atol=TOLERANCE)
