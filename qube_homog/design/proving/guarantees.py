"""The certificate of a whole design: both its degrees, and what its additions leave of that."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from qube_homog._base.arrays import Array, as_positive_definite
from qube_homog._base.errors import DesignError
from qube_homog._base.exact import is_positive, rational
from qube_homog.design.plant.system import System
from qube_homog.design.proving.additions import Integrator, Sampling, Surface
from qube_homog.design.proving.certificate import Certificate, Check
from qube_homog.design.proving.claim import Claim, Exact, require_degrees
from qube_homog.design.proving.observer import Observer
from qube_homog.design.proving.observing import prove
from qube_homog.design.proving.proof import Proof
from qube_homog.design.proving.rounding import Rates
from qube_homog.homogeneity.law import Controller


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class WholeClaim(Claim):
    """A claim with all that a design can add to it. `Design` describes each field."""

    mu_outside: float | None = None
    integral_weight: Array | None = None
    surface: Surface | None = None
    observer: Observer | None = None
    sampling: Sampling | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require_degrees(self.mu, self.mu_outside, self.norm_ceiling)
        if self.integral_weight is not None:
            weight = as_positive_definite("integral_weight", self.integral_weight, self.B.shape[1])
            vars(self)["integral_weight"] = weight
            Integrator(weight, self.B).require_suits(self)
        if self.sampling:
            vars(self)["sampling"] = Sampling(*self.sampling).checked()

    @property
    def integrator(self) -> Integrator | None:
        return (
            None
            if self.integral_weight is None
            else Integrator(self.integral_weight, self.plant[1])
        )

    @property
    def plant(self) -> tuple[Array, Array, Array]:
        """A, B and D of the plant that the controller acts on, which a sliding mode reduces."""
        source = self.surface or self
        return source.A, source.B, source.D


class Side(NamedTuple):
    """One degree of a law, as the claim that it makes on its side of the ellipsoid."""

    claim: Claim
    rates: Rates


def _part(whole: WholeClaim, **changes: Any) -> Claim:
    return Claim(
        **{each.name: getattr(whole, each.name) for each in dataclasses.fields(Claim)} | changes
    )


def _side(proof: Proof) -> Side:
    rates = proof.rate(0.0), proof.linear_rate, proof.fastest, proof.rounding
    return Side(proof.claim, Rates(*rates, proof.has_unreached_states))


def _static(whole: WholeClaim) -> tuple[Controller, Certificate, list[Side]]:
    if whole.mu_outside is None:
        proof = Proof(Exact(_part(whole)))
        return proof.controller, proof.certificate(), [_side(proof)]
    names = ("X", "K", "K0", "G0", "mu", "mu_outside", "norm_floor", "norm_ceiling")
    controller = Controller(**{name: getattr(whole, name) for name in names}, compensated=True)
    inside = Proof(Exact(_part(whole, norm_ceiling=1.0)), controller)
    outside = Proof(
        Exact(_part(whole, mu=whole.mu_outside, norm_floor=1.0, max_input=None)), controller
    )
    inner, outer = inside.certificate(), outside.certificate()
    own = [c._replace(name=f"{c.name}, outside") for c in outer.checks if c not in inner.checks]
    times = [
        1 / (abs(mu) * rate) if mu and not clamp and rate > 0 else math.inf
        for mu, rate, clamp in (
            (whole.mu, inner.decay_rate, whole.norm_floor),
            (whole.mu_outside, outer.decay_rate, whole.norm_ceiling),
        )
    ]
    certificate = dataclasses.replace(
        inner,
        checks=(*inner.checks, *own),
        attractive=outer.attractive,
        norm_range=(inner.norm_range[0], outer.norm_range[1]),
        notes=tuple(dict.fromkeys(inner.notes + outer.notes)),
        decay_rate_outside=outer.decay_rate,
        fixed_time=math.inf if inside.has_unreached_states else sum(times) * (1 + 1e-15),
    )
    return controller, certificate, [_side(inside), _side(outside)]


def _with_integrator(certificate: Certificate, weight: Array, on_surface: bool) -> Certificate:
    """Withdraw what the integrator, which acts like a disturbance, makes untrue."""
    if not (is_positive(rational(weight)) and certificate.decay_rate > 0):
        raise DesignError("Integral action needs a positive weight and a controllable plant.")
    limit = "sigma goes to 0 and CBv to -CBp" if on_surface else "x goes to 0 and Bv to -Bp"
    note = (
        "With integral action, what is proved under a constant input disturbance p is that "
        f"{limit}. This holds with any floor and ceiling, as long as u does not saturate. The "
        "ellipsoid is not invariant, and no bound, rate or settling time is claimed."
    )
    unbounded = {
        name: None
        if (bounds := getattr(certificate, name)) is None
        else np.full_like(bounds, np.inf)
        for name in ("state_bounds", "output_bounds")
    }
    return dataclasses.replace(
        certificate,
        **unbounded,  # type: ignore[arg-type]
        input_bound=math.inf,
        decay_rate=math.nan,
        decay_rate_outside=None,
        fixed_time=math.inf,
        attractive=False,
        notes=(note,),
    )


def _with_observer(
    whole: WholeClaim, observer: Observer, controller: Controller, certificate: Certificate
) -> tuple[Certificate, list[Check], str]:
    checks = observer.checks(*whole.plant[:2])
    certificate = dataclasses.replace(certificate, fixed_time=math.inf)
    if observer.F is None:
        note = (
            "It is proved that the observer's error is homogeneous, and decays at each frozen "
            "gain. Its convergence while the gain varies is not proved, and nothing is proved "
            "for the loop with the observer. The other guarantees are for the exact state, and "
            "no settling time is claimed. Leave out nu to get an observer that is proved."
        )
        return certificate, checks, note
    law = None if whole.integrator or whole.surface else controller
    bounds, more = prove(observer, System(*whole.plant, whole.Q), law)
    loop = (
        "With the observer, the bounds on the state hold if the error and the estimate start "
        "inside their invariant sets, and u does not saturate."
        if np.isfinite(bounds.state_bounds).all()
        else "No bound on the state is proved for the loop with the observer."
    )
    note = (
        "The observer provably converges, and its bounds allow for noise up to a length of "
        f"{observer.noise:g}. {loop} The other guarantees are for the exact state, and no settling "
        "time is claimed."
    )
    return dataclasses.replace(certificate, observer=bounds), checks + more, note


def certify(whole: WholeClaim) -> tuple[Controller, Certificate, list[Side]]:
    """Return the law, its certificate and each degree's rates, or raise DesignError."""
    controller, certificate, sides = _static(whole)
    checks, notes = list[Check](), list[str]()
    if whole.integrator:
        certificate = _with_integrator(certificate, whole.integrator.weight, bool(whole.surface))
        sides = []
    if surface := whole.surface:
        checks += surface.checks(whole)
        controller = controller.through(surface.C, surface.K)
        certificate = dataclasses.replace(certificate, input_bound=math.inf, output_bounds=None)
        notes.append(
            "The ellipsoid, the bounds and the rates are those of sigma = Cx. The rest of the "
            "state follows the stable motion on sigma = 0. A disturbance may hold it away from 0, "
            "and it has no stated bound."
        )
    if whole.observer:
        certificate, more, note = _with_observer(whole, whole.observer, controller, certificate)
        checks, notes, sides = checks + more, [*notes, note], []
    if whole.sampling:
        notes.append(
            f"The guarantees are for the continuous loop, not for {whole.sampling.method} sampling."
        )
    certificate = dataclasses.replace(
        certificate, checks=(*certificate.checks, *checks), notes=(*certificate.notes, *notes)
    )
    return controller, certificate, sides
