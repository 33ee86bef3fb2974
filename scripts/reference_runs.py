"""Hold seeded runs through a change of the source. It uses public names only.

python scripts/reference_runs.py record | check FILE.npz
"""

import itertools
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

import qube_homog as qh

_TOLERANCE = 1e-9  # V; the encoders' rounding soon turns any real difference into a large one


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


def main(action: str, path: str) -> int:
    cases = list(itertools.product(_cases(), range(3)))
    runs = [qh.run(plant="real_qubes", seed=seed, **case).voltage for case, seed in cases]
    if action == "record":
        np.savez(path, *runs)
        return 0
    changed = [
        case
        for case, new, old in zip(cases, runs, np.load(path).values(), strict=True)
        if new.shape != old.shape or not np.abs(new - old).max() <= _TOLERANCE
    ]
    print(*changed, f"{len(changed)} of {len(cases)} runs have changed.", sep="\n")
    return bool(changed)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
