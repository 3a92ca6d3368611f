"""Your own channel model, trained estimator and metric in one sweep."""

import dataclasses

import jax
import jax.numpy as jnp
import optax

import jaxcsi


def scatterers(key, position_m):  # six points on the map, which all users of a drop share
    at_m = jax.random.uniform(key, (6, 3)) * jnp.array([200, 300, 20]) - jnp.array([-20, 150, 0])
    to_mast_m = jnp.linalg.norm(ray := at_m - jnp.array([0, 0, 25]), axis=1)
    length_m = to_mast_m + jnp.linalg.norm(at_m - position_m, axis=1)
    delay_s, power = (length_m - length_m.min()) / 3e8, length_m**-2
    paths = jaxcsi.Paths(delay_s, ray[:, 2] / to_mast_m, ray[:, 1] / to_mast_m, power)
    return paths, jnp.sqrt(power) * jnp.exp(-2j * jnp.pi * length_m / 0.045)


@jaxcsi.settings
class Network:  # two layers along the subcarriers, which correct the trivial estimate
    database = "unused"
    weights: list | None = None

    def prepare(self, link, scsi, noise_var):
        return None

    def apply(self, link, state, y):
        h = jnp.moveaxis(jaxcsi.Trivial().apply(link, None, y), 1, -1)
        out = jnp.tanh(jnp.concatenate([h.real, h.imag], -1) @ self.weights[0]) @ self.weights[1]
        return jnp.moveaxis(h + jax.lax.complex(*jnp.split(out, 2, -1)), -1, 1)

    def fit(self, trials):
        first = 0.05 * jax.random.normal(jax.random.key(0), (96, 96))
        model, adam = dataclasses.replace(self, weights=[first, 0 * first]), optax.adam(3e-3)

        @jax.jit
        def step(model, state, t):
            slope = jax.grad(lambda m: jaxcsi.nmse_db(m.apply(t.link, None, t.y), t.h))(model)
            change, state = adam.update(slope, state)
            return optax.apply_updates(model, change), state

        state = adam.init(model)
        for trial in trials:
            model, state = step(model, state, trial)
        return model


def worst_error(link, h_hat, h, noise_var):
    return jnp.abs(h_hat - h).max()


study = {"estimator": ["sa-bce", Network], "scenario": scatterers, "snr_db": [0, 10], "trials": 32}
study |= {"array": "2x2", "num_prb": 4, "users": 8, "sounding_subcarriers": 48}
result = jaxcsi.run_sweep(out="own.nc", metrics=["nmse_by_user", worst_error], **study)
jaxcsi.plot(result, "worst.png", metric="worst_error")
jaxcsi.plot(result, "users.png", metric="nmse_by_user_db", cdf=True)
