"""Which channel to generate, and the standard's numbers for that choice."""

import numbers

from jaxcsi._tracing import check_range, settings
from jaxcsi.channel.fields import SPECTRA
from jaxcsi.channel.scenarios import ENVIRONMENTS, PROFILES, TABLES
from jaxcsi.channel.tables import MACRO, Environment, Profile, Scenario, Site
from jaxcsi.errors import InputError, choose
from jaxcsi.paths import HALF_WAVELENGTH, parse_spacing

SCENARIOS = (*TABLES["v16.1"], *ENVIRONMENTS, *PROFILES)
ELEMENTS = ("isotropic", "38.901")


@settings
class ChannelModel:
    """Which channel to generate. The mast stands at the origin and its array faces +x.

    Attributes:
        scenario: ``uma-los``, ``uma-nlos``, ``umi-los``, ``umi-nlos``, ``cdl-a`` to ``cdl-e``,
            or ``uma`` and ``umi``, where the TR's probability decides each place's line of sight.
        tables: The version of TR 38.901, ``v16.1`` or ``v19.2``.
        correlation: How the random draws correlate over a distance ``d``: ``smooth`` is
            ``exp(-(d / D)^2)``, as in QuaDRiGa, and ``exponential`` the TR's ``exp(-d / D)``.
        element: The base station's element pattern, ``isotropic`` or ``38.901``.
        delay_spread_s: The RMS delay spread of the clusters and the direct path at every
            position, or None to draw it from the tables.
        carrier_hz: From 0.5 to 100 GHz, the range of the TR.
        indoor_share: The share of the ground that is indoors. Zero is kept as None.
        path_loss: Whether path loss and shadow fading apply. The median user then has power 1.
        power_control: The share of its loss in dB, from 0 to 1, that a user makes up.
        element_spacing: In wavelengths, vertical by horizontal, such as ``"0.8x0.5"``.
    """

    scenario: str = "uma-los"
    tables: str = "v16.1"
    correlation: str = "smooth"
    element: str = "isotropic"
    delay_spread_s: float | None = 300e-9
    carrier_hz: float = 6.7e9
    indoor_share: float | None = None
    path_loss: bool = False
    power_control: float = 1.0
    element_spacing: str = HALF_WAVELENGTH

    def __post_init__(self) -> None:
        choices = {
            "scenario": SCENARIOS,
            "tables": TABLES,
            "correlation": SPECTRA,
            "element": ELEMENTS,
        }
        for field, names in choices.items():
            name = choose(field, str(getattr(self, field)), {name: name for name in names})
            object.__setattr__(self, field, name)
        check_range("delay_spread_s", self.delay_spread_s, 0.0, 1e-4)
        check_range("carrier_hz", self.carrier_hz, 0.5e9, 100e9)
        if self.delay_spread_s is None and self.scenario in PROFILES:
            raise InputError(f"{self.scenario} has no delay spread to draw; set delay_spread_s.")
        object.__setattr__(self, "element_spacing", str(parse_spacing(self.element_spacing)))
        check_range("indoor_share", self.indoor_share, 0.0, 1.0)
        check_range("power_control", self.power_control, 0.0, 1.0)
        # None is no leaf, so a cell without indoor users compiles nothing for them.
        if isinstance(self.indoor_share, numbers.Real) and self.indoor_share == 0:
            object.__setattr__(self, "indoor_share", None)
        if self.indoor_share is not None:
            environment_of(self, "indoor_share")
        if self.path_loss:
            environment_of(self, "path_loss")
        elif isinstance(self.power_control, numbers.Real) and self.power_control != 1:
            raise InputError(
                f"power_control is {self.power_control}, but there is no loss to make up; set "
                "path_loss too."
            )


def is_mixed(model: ChannelModel) -> bool:
    """Whether line of sight is drawn for each place."""
    return model.scenario in ENVIRONMENTS


def table_of(model: ChannelModel) -> Scenario | Profile:
    """The standard's numbers for the scenario; of a mixed cell, those with line of sight."""
    if is_mixed(model):
        return environment_of(model).los
    return PROFILES.get(model.scenario) or TABLES[model.tables][model.scenario]


def site_of(model: ChannelModel) -> Site:
    """The mast and the users' ring, which for a profile are those of the macro cell."""
    table = table_of(model)
    return table.site if isinstance(table, Scenario) else MACRO


def environment_of(model: ChannelModel, needed_for: str = "path loss") -> Environment:
    """The kind of cell that the scenario belongs to."""
    family = model.scenario.partition("-")[0]
    if family not in ENVIRONMENTS:
        raise InputError(
            f"{needed_for} does not apply to {model.scenario}, for which TR 38.901 has no loss and "
            f"no indoor users; choose a scenario of {' or '.join(ENVIRONMENTS)}."
        )
    return ENVIRONMENTS[family][model.tables]
