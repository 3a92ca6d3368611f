"""The outdoor-to-indoor column of Table 7.5-6, which the urban cells share."""

import dataclasses

from jaxcsi.channel.tables import Fit, Scenario, Shadowing


def behind_a_wall(outdoor: Scenario) -> Scenario:
    """The links to indoor users in the cell of an outdoor scenario."""
    return dataclasses.replace(
        outdoor,
        is_indoor=True,
        k_db=None,
        xpr_db=(9.0, 5.0),
        lg_ds=(Fit(-6.62), Fit(0.32)),
        lg_asd=(Fit(1.25), Fit(0.42)),
        lg_asa=(Fit(1.76), Fit(0.16)),
        lg_zsa=(Fit(1.01), Fit(0.43)),
        cross_correlation=(
            (0.0,),
            (0.0, 0.4),
            (0.0, 0.4, 0.0),
            (0.0, -0.6, -0.2, 0.0),
            (0.0, -0.2, 0.0, 0.5, 0.5),
        ),
        correlation_distance_m=(1, 10, 11, 17, 25, 25),
        shadowing=Shadowing(7.0, 7, (0.0, -0.5, 0.2, 0.0, 0.0, 0.0)),
        cluster_correlation_distance_m=15,
        num_clusters=12,
        delay_ratio=2.2,
        azimuth_scaling=1.146,
        zenith_scaling=1.104,
        cluster_ds_ns=Fit(11.0),
        cluster_asd_deg=5.0,
        cluster_asa_deg=8.0,
        cluster_zsa_deg=3.0,
        cluster_shadowing_db=4.0,
    )
