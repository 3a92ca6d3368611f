"""Statistical CSI: the ways to learn it from soundings, and the database that holds it."""

from jaxcsi.scsi.als import Als
from jaxcsi.scsi.records import ScsiSource
from jaxcsi.scsi.refined import VstdRefined
from jaxcsi.scsi.somp import Somp
from jaxcsi.scsi.vstd import Vstd

SOURCES: dict[str, type[ScsiSource]] = {
    "vstd": Vstd,
    "vstd-refined": VstdRefined,
    "somp": Somp,
    "als": Als,
}
