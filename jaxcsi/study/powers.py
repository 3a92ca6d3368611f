"""What follows for a study from users who differ in power."""

import warnings

from jaxcsi.channel.loss import MIN_DISTANCE_M
from jaxcsi.channel.settings import site_of
from jaxcsi.errors import InputError, InputWarning
from jaxcsi.metrics.base import Metric
from jaxcsi.metrics.by_power import SNR_BY_USER
from jaxcsi.study.grid import Grid
from jaxcsi.trial.fields import Point

_MOST_AREA_M = 3000


def keeps_path_loss(grid: Grid) -> bool:
    """Whether, at some point, the users' mean powers are left to differ."""
    return True in grid.values("path_loss") or "all" in grid.values("normalise")


def with_user_snr(grid: Grid) -> list[Metric]:
    """The metrics, and each user's SNR if results by user would mislead without it."""
    differ = keeps_path_loss(grid) or "cell" in grid.values("normalise")
    by_user = any("user" in metric.dims for metric in grid.metrics)
    has_it = any(metric.name == SNR_BY_USER.name for metric in grid.metrics)
    return [*grid.metrics, SNR_BY_USER] if differ and by_user and not has_it else grid.metrics


def check_path_loss(point: Point) -> None:
    """Refuse users and soundings that may come nearer to the mast than the path loss allows."""
    if not point.path_loss:
        if isinstance(point.power_control, float) and point.power_control != 1:
            message = "power_control has no effect without path_loss = true."
            warnings.warn(message, InputWarning, stacklevel=2)
        return
    if isinstance(point.area_m, float) and point.area_m > _MOST_AREA_M:
        raise InputError(
            f"area_m is {point.area_m:g}, which can put a place beyond the 5 km up to which TR "
            f"38.901 has a path loss; use at most {_MOST_AREA_M}, or leave path_loss out."
        )
    site = site_of(point.model)
    if isinstance(point.area_m, float) and point.area_m > site.max_distance_m / 2:
        message = (
            f"snr_db is that of the median user {site.min_distance_m:g} to "
            f"{site.max_distance_m:g} m from the mast, and an area of {point.area_m:g} m has "
            "another; the metric snr_by_user shows what its users get."
        )
        warnings.warn(message, InputWarning, stacklevel=2)
    room_m = site.min_distance_m - MIN_DISTANCE_M
    for name, most_m in (("position_error_m", room_m), ("cell_size_m", room_m / 2**0.5)):
        value = getattr(point, name)
        if isinstance(value, float) and value > most_m:
            raise InputError(
                f"{name} is {value:g}, which can put a place within {MIN_DISTANCE_M:g} m of the "
                f"mast, where TR 38.901 has no path loss; use at most {int(most_m)} in "
                f"{point.scenario}, or leave path_loss out."
            )
