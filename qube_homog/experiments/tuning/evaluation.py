"""Judging a controller against the vendor's on plants that no search has seen."""

from typing import Any

import numpy as np

from qube_homog.control.state import Feedback
from qube_homog.experiments.rig import Contender
from qube_homog.experiments.tuning.ensemble import Case, perturbed, trial
from qube_homog.qube.parameters import Parameters

_UNSEEN = 0xE7A1  # the search draws its plants from another stream


def unseen_cases(
    nominal: Parameters, count: int, spread: float = 0.1, batch: int = 0
) -> list[Case]:
    """Return plants for judging. Tuning reports on batch 1, so batch 0 sways no choice."""
    random = np.random.default_rng([_UNSEEN, round(100 * spread), batch])
    return [Case(perturbed(nominal, random, spread), seed) for seed in range(count)]


def against_vendor(entrant: Contender, cases: list[Case]) -> dict[str, Any]:
    """Return RMS values at rest, and their ratios to the vendor's where both stayed up."""
    ours, vendors = (
        np.array([trial(case, entrant.constants, feedback) for case in cases])
        for feedback in (entrant.feedback, Feedback.VENDOR)
    )
    both = (ours[:, -1] * vendors[:, -1]).astype(bool)
    result: dict[str, Any] = {
        "plants": len(cases),
        "falls": int((ours[:, -1] == 0).sum()),
        "vendor_falls": int((vendors[:, -1] == 0).sum()),
        "delay_margin": entrant.delay_margin,
    }
    for column, name in enumerate(("theta", "alpha", "voltage")):
        own, base = (
            (ours[both, column], vendors[both, column]) if both.any() else np.full((2, 1), np.nan)
        )
        result[name] = {
            "median": float(np.median(own)),
            "vendor_median": float(np.median(base)),
            "median_ratio": float(np.median(own / base)),
            "worst_ratio": float(np.max(own / base)),
        }
    return result
