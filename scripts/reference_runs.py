"""Hold seeded runs through a change of the source. It uses public names only.

python scripts/reference_runs.py record | check FILE.npz
"""

import collections
import itertools
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

import qube_homog as qh

_TOLERANCE = 1e-9  # V and rad


def _law(x: Any) -> float:
    return float(2.5 * x[0] - 38 * x[1] + 1.6 * x[2] - 3.2 * x[3])


def _cases() -> Iterator[dict[str, Any]]:
    references = ("0", "step:0.8", "move:0.55", "square:0.3:4", "sine:0.3:3")
    for name, reference in itertools.product(("homogeneous", "linear", "vendor"), references):
        yield {"controller": name, "reference": reference}
        yield {"controller": name, "reference": reference, "module": "disc"}
    for law in ("tuned-linear", "vendor-kalman", "paper", "paper-kalman", _law):
        yield {"controller": law}
        yield {"controller": law, "controller_rate": 200}
    for fault in ("push", "missed-samples", "frozen-counts", "arm-shove", "obstacle", "held"):
        yield {"fault": fault}
    for module in ("pendulum", "disc"):
        yield {"module": module, "voltage": "chirp:0.6:1:8"}
        yield {"module": module, "loop_rate": 250}
        yield {"module": module, "reference": lambda t: 0.2 * np.sin(t) ** 3}
    yield {"home": True}


def _verdict(new: Any, old: Any) -> str:
    """Rounding shows first in a count of an encoder, and any real change first in the voltage."""
    rows = min(len(new), len(old))
    differs = ~(np.abs(new[:rows] - old[:rows]) <= _TOLERANCE)
    if not differs.any():
        return "the same" if len(new) == len(old) else "CHANGED"
    first = differs[differs.any(axis=1).argmax()]
    return "the same until rounding moves a count" if first[1:].any() else "CHANGED"


def main(action: str, path: str) -> int:
    cases, logs = list(itertools.product(_cases(), range(3))), []
    for case, seed in cases:
        log = qh.run(plant="real_qubes", seed=seed, **case).columns
        logs.append(np.column_stack([log[n] for n in ("voltage", "theta", "alpha") if n in log]))
    if action == "record":
        np.savez(path, *logs)
        return 0
    verdicts = list(map(_verdict, logs, np.load(path).values()))
    for case, verdict in zip(cases, verdicts, strict=True):
        if verdict == "CHANGED":
            print(case)
    print(dict(collections.Counter(verdicts)))
    return "CHANGED" in verdicts


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
