"""The frequency response of a loop, measured while it runs."""

import inspect
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from qube_homog._base.arrays import Array, as_positive
from qube_homog._base.documents import to_json
from qube_homog._base.errors import DeviceError, InputError, import_control, optional, spelled
from qube_homog._base.files import write_file
from qube_homog.analysis.linear_loop import sensitivity
from qube_homog.api.references import as_reference
from qube_homog.api.results import PathLike, Report
from qube_homog.api.running import Run, run
from qube_homog.control.controller import QubeController
from qube_homog.core.modes import Mode, Waveform
from qube_homog.core.qube import FASTEST_LOOP, VOLTAGE_LIMIT, loop_period
from qube_homog.experiments import frequency_response as measuring
from qube_homog.parts.laws.homogeneous import Homogeneous
from qube_homog.plants.choosing import as_module
from qube_homog.plants.factory import ControllerLike, one_controller
from qube_homog.plants.module import Module
from qube_homog.plants.users_files import loading_users_files
from qube_homog.presentation import study_reports

if TYPE_CHECKING:
    from qube_homog.presentation.figures import Sheet

RECORD = "frequency_response.json"
_NOTABLE_SHARE = 0.1
_OF_THE_CONTROLLER = ("design", "calibration", "estimator", "controller_rate", "swing_up")


class FrequencyResponse(Report):
    """The loop at the motor's input. It is stable if 1 + L is.

    Attributes
    ----------
    frequency
        In rad/s. The arrays below have a value for each.
    loop, sensitivity, complementary
        The complex L, S = 1/(1 + L) and T = 1 − S.
    loop_uncertainty, sensitivity_uncertainty
        One standard deviation of L, and of S and T, as a distance in the complex plane.
    margins, margins_uncertainty
        The factors `lower_gain` and `upper_gain` by which the gain may change, the `phase` margin
        in degrees, and its `crossover` in rad/s. One that lies beyond the clearly measured
        frequencies is NaN.
    model, model_margins
        The L of the linear loop near the target, and its margins, or None if it has none.
    run, controller, estimator, controller_rate, amplitude, simulated, plant
        The `Run`, what ran in it, the peak of the sines in V, and where.
    notices, folder, format, version
        Remarks, where the files are, and the name and version of their format.
    """

    _render = staticmethod(study_reports.frequency_response)

    def __init__(self, summary: dict[str, Any], run: Run, curve: tuple[Any, Any] | None) -> None:
        super().__init__(summary)
        self.run, self._curve = run, curve

    def plot(self, path: PathLike | None = None) -> "Sheet":
        """Return the Bode plot of L, S and T beside the model's, and save it at any `path`."""
        from qube_homog.presentation.study_figures import draw_bode

        return draw_bode(self._summary, self._curve).saved(path)

    def to_control(self) -> Any:
        """Return L as frequency response data of python-control."""
        return import_control().frd(self.loop, self.frequency, smooth=len(self.loop) > 3)


def _why_unusable(result: Run, first: float) -> str:
    if result.ended["cause"] != "completed":
        return str(result.ended["message"])
    if (result.mode[result.time >= result.events["swing_up_start"] + first] != Mode.BALANCE).any():
        return "The pendulum was not balanced all the time. Lower --amplitude."
    if result.events["backed_off"] or result.events["switches"]:
        return "The controller backed off from chatter, or was switched. Lower --amplitude."
    return ""


def _require_still(given: Any, module: Module) -> None:
    if as_reference(given, module).waveform in (Waveform.SINE, Waveform.SQUARE, Waveform.PATH):
        raise InputError("A --reference that keeps moving would distort L. Give a constant one.")


def _gain_notices(own: QubeController, norm: Array) -> list[str]:
    if not isinstance(own.law, Homogeneous) or not own.norm.law.mu:
        return []
    share = float(np.mean(norm > own.norm.clamped(0.0)))
    return [
        f"The norm was above its floor for {100 * share:.0f} % of the time. There the law's gain "
        "is not the model's, and L depends on --amplitude."
    ] * (share > _NOTABLE_SHARE)


def _expected(own: QubeController, frequency: Array, period: float) -> Array | None:
    loop = own.at_period(period).linear_loop(period)
    return sensitivity(loop, frequency * period) if loop else None


def _model(own: QubeController, result: Run, sines: measuring.Multisine) -> tuple[Any, Any, Any]:
    """Return the model's L at the sines, its margins, and its whole curve."""
    period = 1 / result.record["settings"]["loop_rate"]
    own = own.with_delay(result.record["calibration"]["parameters"]["delay"])
    fine = np.geomspace(0.1, np.pi / 2 / period, 300)
    if (S := _expected(own, np.append(sines.frequency, fine), period)) is None:
        return None, None, None
    at_sines, curve = np.split(1 / S - 1, [len(sines.frequency)])
    return at_sines, measuring.margins(fine, curve), (fine, curve)


def frequency_response(
    controller: ControllerLike | None = None,
    frequencies: ArrayLike | None = None,
    *,
    amplitude: float | None = None,
    **options: Any,
) -> FrequencyResponse:
    """Measure the loop while it balances, with a sum of sines at the motor's input.

    Parameters
    ----------
    controller
        As in `run`.
    frequencies
        In rad/s. The default is about 20 of them from 1 to 300, or to 700 for the disc.
    amplitude
        The peak of their sum, in V. The default is 3, or 1 for the disc.
    options
        Those of `run`, except `voltage` and `disturbance`. The `duration` is as long as the
        frequencies need, which is about 75 s. A longer one gives less scatter.

    Raises
    ------
    InputError
        As in `run`.
    QubeHomogError
        If the run is stopped, or the pendulum falls. The run is the exception's `result`.
    """
    inspect.signature(run).bind(controller, **options)
    for name in ("voltage", "disturbance"):
        if options.pop(name, None) is not None:
            raise InputError(f"The sines take the place of --{name}. Leave it out.")
    module = as_module(options.get("module", "pendulum"))
    amplitude = module.usual_sines[0] if amplitude is None else amplitude
    if as_positive("--amplitude", amplitude) > VOLTAGE_LIMIT:
        raise InputError(f"The amplitude is {amplitude:g} V. Keep it within {VOLTAGE_LIMIT:g} V.")
    period = loop_period(as_positive("--loop-rate", options.get("loop_rate") or FASTEST_LOOP))
    duration = options.pop("duration", None)
    duration = None if duration is None else as_positive("--duration", duration)
    sines = measuring.plan(frequencies, module, duration, period)
    with loading_users_files():
        design, model, estimator, rate, swing_up = (
            options.pop(n, None) for n in _OF_THE_CONTROLLER
        )
        if (target := options.get("reference")) is not None:
            _require_still(target, module)
        own: Any = one_controller(controller, design, model, estimator, rate, module, swing_up)
        added: Any = sines.excitation(amplitude, period, _expected(own, sines.frequency, period))
        result = run(own, disturbance=added, duration=sines.end, **options)
    if why := _why_unusable(result, sines.start):
        error = DeviceError(f"The frequency response was not measured. {why}")
        error.result = result  # type: ignore[attr-defined]
        raise error
    time, notices = result.time - result.events["swing_up_start"], result.notices
    limit = result.record["settings"]["voltage_limit"]
    if (np.abs(result.voltage[time > sines.start]) >= limit).any():
        notices.append("The voltage reached its limit, which distorts L. Lower the amplitude.")
    notices += map(spelled, _gain_notices(own, result.norm[time > sines.start]))
    stretches = measuring.sensitivities(sines, time[:-1], result.disturbance, result.voltage)
    model, model_margins, curve = _model(own, result, sines)
    summary = {
        "format": "qube-homog frequency response",
        "version": 1,
        **{key: result.summary()[key] for key in ("controller", "estimator", "simulated", "plant")},
        "controller_rate": own.rate,
        "amplitude": amplitude,
        **measuring.summarise(sines.frequency, stretches),
        "model": model,
        "model_margins": model_margins,
        "notices": notices,
        "folder": result.folder,
    }
    response = FrequencyResponse(summary, result, curve)
    if result.folder:
        with optional("Writing the response", notices):
            write_file(result.folder / RECORD, to_json(summary))
            response.plot().saved(result.folder / "bode.png", also_pdf=True)
    return response
