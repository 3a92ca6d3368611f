"""The measures of an estimate and of a database, by the names that studies use."""

from jaxcsi.metrics.base import Metric
from jaxcsi.metrics.by_power import SNR_BY_USER, WEAKEST_THROUGHPUT
from jaxcsi.metrics.database import DATABASE_BYTES, UNMAPPED_SHARE
from jaxcsi.metrics.nmse import MEAN_NMSE, NMSE, NMSE_BY_SUBCARRIER, NMSE_BY_USER
from jaxcsi.metrics.rate import RATE
from jaxcsi.metrics.scsi_error import SCSI_ERROR
from jaxcsi.metrics.slot import BER, BLER, SLOT_NMSE, THROUGHPUT

METRICS: dict[str, Metric] = {
    metric.name: metric
    for metric in (
        NMSE,
        RATE,
        SCSI_ERROR,
        MEAN_NMSE,
        NMSE_BY_USER,
        NMSE_BY_SUBCARRIER,
        SLOT_NMSE,
        BER,
        BLER,
        THROUGHPUT,
        WEAKEST_THROUGHPUT,
        SNR_BY_USER,
        DATABASE_BYTES,
        UNMAPPED_SHARE,
    )
}
