"""A law at a rate of its own: its voltage is sampled, and held until its next sample."""

from dataclasses import dataclass
from fractions import Fraction

from qube_homog._base.jit import inlined
from qube_homog._base.records import Record
from qube_homog.core.bus import Bus
from qube_homog.core.part import Part, Setting


class Sampler(Record):
    """When a law gets a sample, and its last answer."""

    period: float  # 0 if it gets every sample
    due_at: float = 0.0
    last_in_charge: float = 0.0
    volts: float = 0.0


@inlined
def is_due(own: Sampler, bus: Bus, is_busy: bool) -> bool:
    if bus.time - own.last_in_charge > 1.5 * bus.dt:
        own.volts = own.due_at = 0.0
    own.last_in_charge = bus.time
    if is_busy or bus.time < own.due_at - 1e-9:
        return False
    is_on_time = bus.time < own.due_at + own.period
    own.due_at = (own.due_at if is_on_time else bus.time) + own.period
    return True


def schedule(setting: Setting) -> list[bool]:
    """Return a cycle of steps, and in which of them `is_due` gives the law a sample."""
    share = Fraction(setting.period / (setting.law_period or setting.period)).limit_denominator(
        1000
    )
    return [k * share // 1 > (k - 1) * share // 1 for k in range(share.denominator)]


def _hold(own: Sampler, bus: Bus) -> None:
    is_sampled, answer = is_due(own, bus, False), bus.feedback
    # It acts a step later, as a function at such a rate must. So all compare fairly.
    bus.feedback = own.volts
    own.volts = answer if is_sampled else own.volts
    bus.law_rests_until = own.due_at - 1e-9


@dataclass(frozen=True)
class Hold(Part[Sampler]):
    """It follows the law, which then runs only on its own samples."""

    step = _hold

    def build(self, setting: Setting) -> Sampler:
        return Sampler(period=setting.law_period)
