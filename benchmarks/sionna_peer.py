"""Sionna's side of the comparisons. It runs in Sionna's own environment, without jaxcsi."""

from importlib.metadata import version
from typing import Any

import numpy as np
import sionna.phy
import torch
from sionna.phy.channel.tr38901 import PanelArray, UMa

from benchmarks.worker import Values, median_seconds


def uma_channels(position_m: np.ndarray, rows: int, columns: int, budget_s: float) -> Values:
    """Time a new scene's spatially consistent UMa line-of-sight taps at given positions."""
    torch.set_grad_enabled(False)
    sionna.phy.config.seed = 0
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

    seconds, (a, tau) = median_seconds(scene, budget_s)
    power = a[0, 0, :, :, 0, :, 0].abs().square().mean(0).numpy()
    taps = {"tap_power": power, "tap_delay_s": tau[0, 0].numpy()}
    versions = f"sionna {version('sionna')}, torch {version('torch')}"
    return taps | {"seconds": seconds, "versions": versions}
