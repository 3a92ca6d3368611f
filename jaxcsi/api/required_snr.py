"""The SNR that a receiver needs for a block error rate."""

import warnings

import numpy as np
import xarray as xr

from jaxcsi.errors import InputError, InputWarning
from jaxcsi.io.arrays import FileName
from jaxcsi.io.results import as_result
from jaxcsi.result.dataset import described
from jaxcsi.result.error_rates import crossing, crossing_ci95


def snr_at_bler(result: xr.Dataset | FileName, target: float = 0.1) -> xr.Dataset:
    """Read off the SNR at which each BLER curve first falls to ``target``.

    The logarithm of the BLER is interpolated between the two SNR points on either side. A curve
    that does not cross the target within the simulated SNRs gives NaN, with a warning.

    Args:
        result: A result with the metric ``bler`` and an axis ``snr_db``, or its file.
        target: The block error rate, between 0 and 1.

    Returns:
        ``required_snr_db`` over the result's other dimensions and ``required_snr_db_perfect`` for
        perfect CSI, each with ``_ci95``, the half-width of a 95 % interval from resampling the
        drops. :func:`plot` draws it.
    """
    dataset = as_result(result)
    if isinstance(target, str) or not 0 < target < 1:
        raise InputError(f"target is {target!r}; give a block error rate between 0 and 1.")
    if "bler_trials" not in dataset:
        raise InputError("this result has no bler; add it to the study's metrics, and run again.")
    if dataset["bler_trials"].sizes.get("snr_db", 0) < 2:
        raise InputError("this result has no axis snr_db with two or more values to read between.")
    dataset = dataset.sortby("snr_db")
    snr_db, drop = dataset["snr_db"].values.astype(float), dataset["drop"].values
    zipped = [name for name, values in dataset.coords.items() if "snr_db" in values.dims]

    variables = {}
    for suffix, words in (("", ""), ("_perfect", " with perfect CSI")):
        if f"bler{suffix}_trials" not in dataset:
            continue
        rates = dataset[f"bler{suffix}_trials"].drop_vars(zipped).transpose(..., "snr_db", "trial")
        mean, label = rates.mean("trial", dtype=float), f"SNR for a BLER of {target:g}{words}"
        template = mean.isel(snr_db=0, drop=True)
        found = template.copy(data=crossing(snr_db, mean.values, target))
        interval = template.copy(data=crossing_ci95(snr_db, rates.values, drop, target))
        variables[f"required_snr_db{suffix}"] = found.assign_attrs(described(label, "dB"))
        variables[f"required_snr_db{suffix}_ci95"] = interval.assign_attrs(
            described(f"{label}: half-width of the 95 % interval", "dB")
        )
        if missed := int((np.isnan(found) & mean.notnull().any("snr_db")).sum()):
            message = (
                f"{missed} of the curves of bler{suffix} do not fall through {target:g} between "
                f"{snr_db[0]:g} and {snr_db[-1]:g} dB, so their SNR is NaN."
            )
            warnings.warn(message, InputWarning, stacklevel=2)
    return xr.Dataset(variables, attrs={"title": dataset.attrs.get("title", "")})
