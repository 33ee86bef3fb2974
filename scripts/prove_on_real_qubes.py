"""Store the shipped design's bound on the range of real Qubes. Run it whenever either changes."""

from qube_homog._base.documents import to_json
from qube_homog.core.qube import PERIOD
from qube_homog.plants.factory import make_controller
from qube_homog.plants.pendulum.proofs.wider_bounds import (
    CELLS_IF_STORED,
    STORED,
    prove_on_real_qubes,
)

if __name__ == "__main__":
    bounds = to_json(prove_on_real_qubes(make_controller(), PERIOD, CELLS_IF_STORED))
    STORED.write_text(f"{bounds}\n", "utf-8")
    print(bounds)
