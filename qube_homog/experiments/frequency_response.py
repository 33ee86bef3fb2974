"""The loop at the motor's input, from a run with a sum of sines as its disturbance.

With the disturbance D and the whole voltage U, S = U/D and L = 1/S − 1. D is known exactly, so the
noise in U causes scatter and no bias. That scatter is taken from several stretches of the run. Each
has other phases, so that the distortion by friction scatters too (Pintelon and Schoukens, 2012).
"""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import PchipInterpolator

from qube_homog._base.arrays import Array, as_real
from qube_homog._base.errors import InputError
from qube_homog.core.modes import Waveform
from qube_homog.parts.excitation import Excitation
from qube_homog.parts.references.path import LONGEST_PATH, Signal
from qube_homog.plants.module import Module

STRETCHES = 8
_CYCLE = 2 * math.pi  # s, after which the usual sines repeat
_MOST_SINES, _SLOWEST = 60, 0.1
_WAIT = 2.5  # s at the start of a stretch, in which the loop forgets the last one
_FADING, _FAINT, _MOST_BOOST = 0.25, 0.025, 6.0
_WIDEST_GAP = 1.55  # the ratio of two frequencies between which a margin is read
_MOST_DOUBT = 0.2  # of L, as one standard deviation, at a frequency that gives a margin
_CORNER = 40.0  # rad/s; faster sines move the Qube less, so they can be larger


class Multisine(NamedTuple):
    """Sines from a `start` on, in s after the start-up, that are measured until the `end`."""

    frequency: Array  # rad/s
    start: float
    end: float

    @property
    def edges(self) -> Array:
        return np.linspace(self.start, self.end, STRETCHES + 1)

    def excitation(self, amplitude: float, period: float, expected: Array | None) -> Excitation:
        """Return the sums with this peak, at phases for which each sine gets a good share of it.

        A sine that the `expected` S almost cancels is made larger, so that its rest can be seen.
        """
        sizes = np.hypot(1, self.frequency / _CORNER) ** 0.5
        sizes *= 1 if expected is None else (_FAINT / np.abs(expected)).clip(1, _MOST_BOOST)
        waves = np.exp(1j * np.outer(np.arange(0, _CYCLE, 2e-3), self.frequency))
        trials = np.exp(2j * np.pi * np.random.default_rng(0).random((400, len(sizes)))) * sizes
        best = trials[np.abs((waves @ trials.T).real).max(axis=0).argsort()[:STRETCHES]]
        time = np.arange(0, self.end + 3 * period, period)
        gaps = self.edges[:-1] + _FADING  # where one sum has faded out, and the next fades in
        stretch = np.searchsorted(gaps[1:], time)
        envelope = np.min([np.abs(time - gap) for gap in gaps], axis=0).clip(max=_FADING)
        wave = (envelope * (time > gaps[0])) * sum(
            (each[stretch] * np.exp(1j * w * time)).real
            for w, each in zip(self.frequency, best.T, strict=True)
        )
        wave, name = amplitude / np.abs(wave).max() * wave, f"multisine:{amplitude:g}"
        return Excitation(
            name, Waveform.PATH, own=Signal(name, lambda at: np.interp(at, time, wave))
        )


def plan(
    given: ArrayLike | None, module: Module, duration: float | None, period: float
) -> Multisine:
    fastest, start = math.pi / 2 / period, module.reference_start
    ours = np.unique(np.geomspace(1, min(module.usual_sines[1], math.floor(fastest)), 24).round())
    frequency = ours if given is None else as_real("--frequencies", given).ravel()
    is_within = ((frequency >= _SLOWEST) & (frequency <= fastest)).all()
    if not (is_within and 0 < len(frequency) == len(set(frequency.tolist())) <= _MOST_SINES):
        raise InputError(
            f"Give --frequencies as up to {_MOST_SINES} different numbers from {_SLOWEST:g} to "
            f"{math.floor(fastest)} rad/s."
        )
    frequency = np.sort(frequency)
    # A stretch must be long enough to tell each sine from the next.
    stretch = max(2 * math.pi / np.diff(frequency, prepend=0).min(), 0.5)
    least = start + STRETCHES * (_WAIT + stretch)
    if least > LONGEST_PATH:
        raise InputError("These --frequencies lie too close to tell apart in an hour. Give fewer.")
    if duration is not None and not least - 0.05 <= duration <= LONGEST_PATH:
        raise InputError(
            f"These frequencies need from {least:.1f} s to an hour. Change --duration, or leave "
            "it out."
        )
    usual = start + STRETCHES * (_WAIT + max(stretch, _CYCLE))
    return Multisine(frequency, start, round(usual, 3) if duration is None else duration)


def sensitivities(sines: Multisine, time: Array, disturbance: Array, voltage: Array) -> Array:
    """Return S in each stretch, by least squares. So samples may be missing."""
    found = []
    for start, end in itertools.pairwise(sines.edges):
        rows = np.flatnonzero((time > start + _WAIT) & (time < end))
        angles = np.outer(time[rows], sines.frequency)
        terms = np.column_stack([np.cos(angles), -np.sin(angles), np.ones(len(rows))])
        signals = np.column_stack([disturbance[rows], voltage[rows]])
        # Hard edges would let the fast part of the voltage leak into the tiny slow sines.
        weighted = terms.T * np.sin(np.linspace(0, np.pi, len(rows)))
        real, imaginary = np.split(np.linalg.solve(weighted @ terms, weighted @ signals)[:-1], 2)
        given, whole = (real + 1j * imaginary).T
        found.append(whole / given)
    return np.array(found)


def margins(frequency: Array, loop: Array) -> dict[str, float]:
    """Return the margins that lie within these frequencies. Any other is NaN."""
    found = dict.fromkeys(("lower_gain", "upper_gain", "phase", "crossover"), math.nan)
    if len(frequency) < 2 or not loop.all():
        return found
    # Smooth curves join the points, in the coordinates of a Bode plot.
    fine = np.linspace(math.log(frequency[0]), math.log(frequency[-1]), 4000)
    gain, phase = (
        PchipInterpolator(np.log(frequency), each)(fine)
        for each in (np.log(np.abs(loop)), np.unwrap(np.angle(-loop)))
    )
    # Across a wide gap that curve is a guess.
    gaps = np.diff(np.log(frequency))[np.searchsorted(np.log(frequency[1:-1]), fine[:-1])]
    trust = np.where(gaps < math.log(_WIDEST_GAP), 1.0, math.nan)
    turns = np.flatnonzero(np.diff(np.floor(phase / (2 * np.pi))))
    for name, side in (
        ("lower_gain", turns[gain[turns] > 0]),
        ("upper_gain", turns[gain[turns] < 0]),
    ):
        if len(side):
            nearest = side[np.abs(gain[side]).argmin()]
            found[name] = math.exp(-gain[nearest]) * trust[nearest]
    if len(crossings := np.flatnonzero(np.diff(gain > 0))):
        distances = np.abs(np.angle(np.exp(1j * phase[crossings])))
        nearest = crossings[distances.argmin()]
        found["phase"] = math.degrees(distances.min()) * trust[crossings].prod()
        found["crossover"] = math.exp(fine[nearest]) * trust[crossings].prod()
    return {name: float(value) for name, value in found.items()}


def summarise(frequency: Array, each: Array) -> dict[str, Any]:
    """Return the means of the stretches' S with their deviations, the margins' by the jackknife."""
    S, count = each.mean(axis=0), len(each)
    deviation = each.std(axis=0, ddof=1) / math.sqrt(count)
    # Where friction hides a small S, the phase of L is chance, and so would a margin be.
    is_clear = deviation < _MOST_DOUBT * np.abs(S * (1 - S))
    runs = np.split(np.arange(len(S)), np.flatnonzero(np.diff(is_clear)) + 1)
    kept = max(runs, key=lambda run: is_clear[run].sum())[: is_clear.sum()]
    whole, *without_one = (
        margins(frequency[kept], 1 / mean[kept] - 1)
        for mean in (S, *((count * S - each) / (count - 1)))
    )
    return {
        "frequency": frequency,
        "loop": 1 / S - 1,
        "sensitivity": S,
        "complementary": 1 - S,
        "loop_uncertainty": deviation / np.abs(S) ** 2,
        "sensitivity_uncertainty": deviation,
        "margins": whole,
        "margins_uncertainty": {
            name: math.sqrt(count - 1) * float(np.std([m[name] for m in without_one]))
            for name in without_one[0]
        },
    }
