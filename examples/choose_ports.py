"""Choose each user's port from the database, so that those on one cover differ in direction."""

import jax
import jax.numpy as jnp

import jaxcsi

SETUP = jaxcsi.Setup(estimator="sa-joint", array="2x8", num_prb=4, sounding_subcarriers=48)


def experiment(key, snr_db, ports):
    setup = SETUP.replace(snr_db=snr_db)
    channels, scsi = jaxcsi.user_channels(setup, key), jaxcsi.look_up_scsi(setup, key)
    if ports == "by direction":
        # Sort the users from left to right, and deal them out to the covers like cards.
        bearing = jnp.average(scsi.paths.cos_horizontal, axis=1, weights=scsi.paths.power)
        covers = setup.link.dmrs.covers
        rank_of_port = covers.of_user + len(covers.members) * covers.code_index
        order = jnp.argsort(bearing)[rank_of_port]
        channels, scsi = jax.tree.map(lambda x: x[order], (channels, scsi))
    h_hat = jaxcsi.receive_slot(setup, scsi, jaxcsi.send_slot(setup, channels, key))
    return jaxcsi.score_slot(setup, channels, h_hat, key)


if __name__ == "__main__":
    result = jaxcsi.sweep_function(experiment, snr_db=[0.0, 15.0], ports=["any", "by direction"])
    print(jaxcsi.paired_difference(result, "by direction", "any", dim="ports"))
