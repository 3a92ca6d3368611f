"""Sionna's side of the comparisons. It runs in Sionna's own environment, without jaxcsi."""

import resource
from typing import Any

import numpy as np

from benchmarks.numpy_baseline import nmse_db
from benchmarks.worker import Values, median_seconds, once


def _start(threads: int, memory_gb: float) -> tuple[Any, Values]:
    """Cap the address space, so that too large a size fails here and spares the machine."""
    resource.setrlimit(resource.RLIMIT_AS, (int(memory_gb * 1e9),) * 2)
    import sionna.phy
    import torch

    torch.set_num_threads(threads)
    torch.set_grad_enabled(False)
    sionna.phy.config.seed = 0
    return torch, {"versions": f"sionna {sionna.__version__}, torch {torch.__version__}"}


def uma_channels(
    position_m: np.ndarray, rows: int, columns: int, threads: int, memory_gb: float, budget_s: float
) -> Values:
    """Time a new scene's spatially consistent UMa line-of-sight taps at given positions."""
    torch, results = _start(threads, memory_gb)
    from sionna.phy.channel.tr38901 import PanelArray, UMa

    carrier_hz = 6.7e9
    element = {
        "polarization": "single",
        "polarization_type": "V",
        "antenna_pattern": "omni",
        "carrier_frequency": carrier_hz,
    }
    model = UMa(
        carrier_hz,
        o2i_model="low",
        ut_array=PanelArray(1, 1, **element),
        bs_array=PanelArray(rows, columns, **element),
        direction="uplink",
        enable_pathloss=False,
        enable_shadow_fading=False,
        spec_version="16.1",
        enable_spatial_consistency=True,
    )
    users, mast = torch.tensor(position_m[None]), torch.tensor([[[0.0, 0.0, 25.0]]])
    still, indoors = torch.zeros_like(users), torch.zeros(users.shape[:2], dtype=torch.bool)

    def scene() -> Any:
        model.set_topology(users, mast, still, torch.zeros_like(mast), still, indoors, los=True)
        return model(1, 1.0)

    first_s, _ = once(scene)
    seconds, (a, tau) = median_seconds(scene, budget_s)
    power = a[0, 0, :, :, 0, :, 0].abs().square().mean(0).numpy()
    taps = {"tap_power": power, "tap_delay_s": tau[0, 0].numpy()}
    return results | taps | {"seconds": seconds, "first_s": first_s}


def lmmse(
    h: np.ndarray,
    y: np.ndarray,
    y_clean: np.ndarray,
    noise_var: float,
    paths: np.ndarray,
    spacing_hz: float,
    threads: int,
    memory_gb: float,
) -> Values:
    """Time the PUSCH LMMSE estimator over frequency and time, on our channels and noise.

    It takes one covariance for all users, and gets the true mean of theirs.
    """
    torch, results = _start(threads, memory_gb)
    from sionna.phy.nr import PUSCHConfig, PUSCHLMMSEChannelEstimator, PUSCHTransmitter

    users, size = h.shape[:2]
    h, noise = h.reshape(users, size, -1), (y - y_clean).reshape(len(y), size, -1)
    configs = []
    for port in range(users):
        config = PUSCHConfig()
        config.carrier.subcarrier_spacing = round(spacing_hz / 1e3)
        config.carrier.n_size_grid = size // 12
        config.dmrs.config_type, config.dmrs.length = 2, 2
        config.dmrs.num_cdm_groups_without_data = 3
        config.dmrs.dmrs_port_set = [port]
        configs.append(config)
    symbols = configs[0].dmrs_symbol_indices
    sent = np.array([config.dmrs_grid[0][:, symbols] for config in configs])
    # Sionna boosts its DMRS, so the noise is raised alike to keep the SNR.
    boost = float(np.abs(sent).max())
    grid = np.zeros((h.shape[-1], 14, size), np.complex64)
    grid[:, symbols] = np.einsum("ukt,ukm->mtk", sent, h) + boost * noise.transpose(2, 0, 1)

    delay_s, power = paths[0].ravel().astype(float), paths[3].ravel() / users
    steering = np.exp(-2j * np.pi * spacing_hz * np.outer(np.arange(size), delay_s))
    estimator = PUSCHLMMSEChannelEstimator(
        PUSCHTransmitter(configs).resource_grid,
        dmrs_length=2,
        dmrs_additional_position=0,
        num_cdm_groups_without_data=3,
        cov_mat_time=torch.ones(14, 14, dtype=torch.complex64),
        cov_mat_freq=torch.tensor((steering * power) @ steering.conj().T, dtype=torch.complex64),
        order="f-t",
    )
    received, variance = torch.tensor(grid[None, None]), torch.tensor(boost**2 * noise_var)

    def slot() -> np.ndarray:
        return estimator(received, variance)[0][0, 0, :, :, 0, symbols[0]].permute(1, 2, 0).numpy()

    first_s, _ = once(slot)
    seconds, h_hat = once(slot)
    return results | {"seconds": seconds, "first_s": first_s, "nmse_db": nmse_db(h_hat, h)}
