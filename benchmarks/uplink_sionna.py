"""Sionna's side of ``uplink.py``. It runs in Sionna's own environment, without jaxcsi."""

import sys
import time
from importlib.metadata import version
from typing import Any

import numpy as np
import sionna.phy
import torch
from sionna.phy.channel import OFDMChannel, gen_single_sector_topology
from sionna.phy.channel.tr38901 import PanelArray, UMa
from sionna.phy.nr import PUSCHConfig, PUSCHReceiver, PUSCHTransmitter, TBDecoder, TBEncoder

CARRIER_HZ, SPEED_M_PER_S = 6.7e9, 3 / 3.6
# Sionna's decoder is no faster for each block in larger batches.
DECODER_BATCH = 8


def chain(users: int, perfect: bool, snr_db: float, num_prb: int, slots: int) -> dict[str, Any]:
    """The time and the block errors of each slot, with a new drop for each and the defaults."""
    configs = []
    for port in range(users):
        config = PUSCHConfig(n_rnti=port + 1)
        config.carrier.subcarrier_spacing, config.carrier.n_size_grid = 30, num_prb
        config.dmrs.config_type, config.dmrs.length, config.dmrs.additional_position = 2, 2, 1
        config.dmrs.num_cdm_groups_without_data, config.dmrs.dmrs_port_set = 3, [port]
        config.tb.mcs_table, config.tb.mcs_index = 1, 14
        configs.append(config)
    transmitter = PUSCHTransmitter(configs)
    receiver = PUSCHReceiver(transmitter, channel_estimator="perfect" if perfect else None)
    arrays = (PanelArray(*size, "single", "V", "omni", CARRIER_HZ) for size in ((1, 1), (2, 8)))
    unscaled = {"enable_pathloss": False, "enable_shadow_fading": False}
    model = UMa(CARRIER_HZ, "low", *arrays, "uplink", spec_version="16.1", **unscaled)
    channel = OFDMChannel(
        model, transmitter.resource_grid, normalize_channel=True, return_channel=True
    )
    noise_var = torch.tensor(10 ** (-snr_db / 10))
    speed = {"min_ut_velocity": SPEED_M_PER_S, "max_ut_velocity": SPEED_M_PER_S}

    seconds, errors = [], []
    for _ in range(1 + slots):
        start = time.process_time()
        drop = gen_single_sector_topology(1, users, "uma", indoor_probability=0, **speed)
        model.set_topology(*drop, los=False)
        x, bits = transmitter(1)
        y, h = channel(x, noise_var)
        decoded = receiver(y, noise_var, h) if perfect else receiver(y, noise_var)
        errors.append((decoded != bits).any(-1).float().mean().item())
        seconds.append(time.process_time() - start)
    return {"seconds": seconds[1:], "errors": errors[1:]}


def decoder(llr: np.ndarray, bits: np.ndarray, rate: float, bits_per_symbol: int) -> dict[str, Any]:
    """The time and the error of each transport block, from given ``log P(0) / P(1)``."""
    encoder = TBEncoder(bits.shape[1], llr.shape[1], rate, bits_per_symbol, n_rnti=1, n_id=0)
    decode, logits = TBDecoder(encoder), torch.tensor(-llr).split(DECODER_BATCH)
    decode(logits[0])
    seconds, decoded = [], []
    for batch in logits:
        start = time.process_time()
        decoded.append(decode(batch)[0].numpy())
        seconds += [(time.process_time() - start) / len(batch)] * len(batch)
    return {"seconds": seconds, "errors": (np.concatenate(decoded) != bits).any(-1)}


if __name__ == "__main__":
    name, given, output = sys.argv[1:]
    torch.set_num_threads(1)
    torch.set_grad_enabled(False)
    sionna.phy.config.seed = 0
    with np.load(given) as file:
        arguments = {key: value if value.ndim else value.item() for key, value in file.items()}
    versions = f"sionna {version('sionna')}, torch {version('torch')}"
    np.savez(output, versions=versions, **{"chain": chain, "decoder": decoder}[name](**arguments))
