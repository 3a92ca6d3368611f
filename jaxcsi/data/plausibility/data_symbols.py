"""Whether a slot's data is as strong as its pilots say, which may explain a failed CRC."""

import numpy as np

from jaxcsi.data.plausibility.sample import power_over_antennas
from jaxcsi.receiver.reception import Reception

# A symbol is empty with less than this share of the strongest one's signal.
_EMPTY_SHARE = 0.2
# Half of the least boost, 3 dB.
_OTHER_LEVEL_DB = 1.5


def data_doubt(slot: Reception, expected_power: float) -> str | None:
    """What looks wrong, given the users' summed power as their pilots show it."""
    layout, noise_var = slot.pusch.layout, float(slot.noise_var)
    if expected_power < noise_var:
        return None
    symbols, power = layout.data_symbols, power_over_antennas(np.asarray(slot.y))
    signal = np.average(power[symbols], 1, layout.carries_data[symbols]) - noise_var
    if (empty := symbols[signal < _EMPTY_SHARE * max(signal.max(), expected_power / 3)]).size:
        return (
            f"the symbols {empty.tolist()} should carry data, but are empty. Check start_symbol, "
            "allocated_symbols and cdm_groups_without_data."
        )
    level_db = 10 * np.log10(np.median(signal) / expected_power)
    if level_db < -_OTHER_LEVEL_DB:
        return (
            f"the data is {-level_db:.1f} dB weaker than the pilots say. If those are boosted, "
            "give cdm_groups_without_data."
        )
    return None
