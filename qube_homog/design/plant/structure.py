"""The feedback K0 and the generator G0 that make a plant's controllable part homogeneous.

They are computed with 150 digits and rounded once, since the law multiplies their errors by powers
of the norm.
"""

from typing import Any, NamedTuple

import numpy as np
from flint import arb_mat
from scipy.linalg import matrix_balance

from qube_homog._base.arrays import Array
from qube_homog._base.errors import DesignError
from qube_homog._base.exact import NEGLIGIBLE, Balls, Frame, balls, cleaned, precise, rounded
from qube_homog.design.plant.system import Plant, make_system
from qube_homog.homogeneity.modes import levels_of

_RANK_TOLERANCE = 1e-9
_JIGGLE = 2.0**-48  # a few roundings of each entry


class Homogenization(NamedTuple):
    """A solution of A G0 − G0 A + B Y0 = A and G0 B = 0, with K0 = Y0 (G0 − I)⁻¹.

    Its attributes are `G0`, `Y0`, `K0` and the `controllability_index`.
    """

    G0: Array
    Y0: Array
    K0: Array

    @property
    def controllability_index(self) -> int:
        return 1 + int(levels_of(self.G0)[-1])

    def generator(self, mu: float) -> Array:
        """Return G_d = I + μ G0 for the degree `mu`."""
        return np.eye(len(self.G0)) + mu * self.G0


class Chains(NamedTuple):
    """Coordinates y = to_chains x in which A + BK0 is chains of integrators, and an unreached rest.

    The rest comes last in y, is not coupled to the chains, and is dilated as level 0 is.
    """

    to_chains: Balls
    levels: Array  # of the coordinates that the inputs reach
    G0: Array
    K0: Array
    unreached_poles: Array

    @property
    def reached(self) -> int:
        return len(self.levels)


def _stacked(rows: list[Balls]) -> Balls:
    return arb_mat([row.entries() for row in rows])


def _each_row(matrix: Balls) -> list[Balls]:
    return [arb_mat([row]) for row in matrix.tolist()]


def _length(row: Balls) -> Any:
    return (row * row.transpose())[0, 0].mid().sqrt()


def _extend(
    basis: list[Balls], rows: list[Balls], least: float, most: int
) -> list[tuple[Balls, float]]:
    """Return new orthonormal rows from `rows`, the longest first, each with its length."""
    for unit in basis:
        rows = [(row - row * unit.transpose() * unit).mid() for row in rows]
    found: list[tuple[Balls, float]] = []
    while rows and len(found) < most:
        lengths = [float(_length(row)) for row in rows]
        if max(lengths) <= least:
            break
        longest = rows.pop(int(np.argmax(lengths)))
        unit = (longest / _length(longest)).mid()
        found.append((unit, max(lengths)))
        rows = [(row - row * unit.transpose() * unit).mid() for row in rows]
    return found


def _staircase(A: Balls, B: Balls, twin: tuple[Balls, Balls] | None) -> list[list[Balls]]:
    """Return orthonormal blocks of rows: what B reaches, what AB adds to that, and so on.

    Without a `twin`, a direction counts if it is not small beside A. With one, a plant whose
    entries differ by rounding, it counts however weak it is, if both reach it alike.
    """
    n, size = A.nrows(), float(np.linalg.norm(rounded(A), 2))
    plants = [(A, B), *([twin] if twin else [])]
    columns = [_each_row(each.transpose()) for _, each in plants]
    reach = [[row / _length(row) for row in each if _length(row) > 0] for each in columns]
    bases: list[list[Balls]] = [[] for _ in plants]
    blocks: list[list[Balls]] = []
    while True:
        least = (NEGLIGIBLE if twin else _RANK_TOLERANCE) * (size if blocks else 1.0)
        steps = [_extend(b, r, least, n - len(b)) for b, r in zip(bases, reach, strict=True)]
        pairs = zip(steps[0], steps[-1], strict=False)
        count = int(
            np.cumprod([abs(one / other - 1) < 1e-4 for (_, one), (_, other) in pairs]).sum()
        )
        if count == 0:
            return blocks
        for k, (dynamics, _) in enumerate(plants):
            units = [unit for unit, _ in steps[k][:count]]
            bases[k] += units
            reach[k] = [unit * dynamics.transpose() for unit in units]
        blocks.append(bases[0][-count:])


def _decoupled(rows: list[Balls], rest: list[Balls], A0: Balls, depth: int) -> list[Balls]:
    """Add to the chains' rows what makes their derivatives free of the unreached states.

    That is a Sylvester equation, and with a nilpotent matrix on one side its series ends.
    """
    unreached = _stacked(rest)
    dynamics = unreached * A0 * unreached.transpose()
    back = unreached.transpose() * dynamics.inv() * unreached
    within = balls(np.eye(A0.nrows())) - unreached.transpose() * unreached
    correction = arb_mat(A0.nrows(), A0.nrows())
    for _ in range(depth):
        correction = (within * A0 * (unreached.transpose() * unreached + correction) * back).mid()
    return [row * within - row * correction for row in rows]


def _chains(A: Array, B: Array, frame: Frame, blocks: list[list[Balls]]) -> Chains:
    n, m = B.shape
    dynamics, entry = frame.inverse * balls(A) * frame.factor, frame.inverse * balls(B)
    reached = [unit for block in blocks for unit in block]
    axes = _each_row(balls(np.eye(n)))
    rest = [unit for unit, _ in _extend(reached, axes, 0.0, n - len(reached))]
    poles: Array = np.zeros(0)
    if rest:
        poles = np.linalg.eigvals(rounded(_stacked(rest) * dynamics * _stacked(rest).transpose()))

    # Differentiate each output that the input reaches last, and start a new chain wherever the
    # staircase widens.
    by_level: list[list[Balls]] = []
    for block in blocks[::-1]:
        derived = [row * dynamics for row in by_level[0]] if by_level else []
        shadows = [row * _stacked(block).transpose() * _stacked(block) for row in derived]
        taken = [unit for unit, _ in _extend([], shadows, 0.0, len(shadows))]
        fresh = [unit for unit, _ in _extend(taken, block, 0.0, len(block) - len(taken))]
        by_level.insert(0, [(row / _length(row)).mid() for row in derived] + fresh)
    rows = [row for level in by_level for row in level]
    levels = np.repeat(np.arange(len(by_level)), [len(level) for level in by_level])

    K0 = arb_mat(m, n)
    if rows:
        driven = _stacked(by_level[0]) * entry
        K0 = -driven.transpose() * (driven * driven.transpose()).solve(
            _stacked(by_level[0]) * dynamics
        )
        if rest and poles.real.max() < 0:
            K0 = K0 - K0 * _stacked(rest).transpose() * _stacked(rest)
            rows = _decoupled(rows, rest, dynamics + entry * K0, len(by_level))
    to_chains = (_stacked(rows + rest) * frame.inverse).mid()
    G0 = -to_chains.solve(balls(np.diag(np.pad(levels, (0, len(rest))))) * to_chains)
    return Chains(to_chains, levels, cleaned(G0), cleaned(K0 * frame.inverse), poles)


def balanced_frame(A: Array) -> Frame:
    return Frame(balls(np.diag(matrix_balance(A, permute=False, separate=True)[1][0])))


@precise()
def _readings(A: Array, B: Array, frame: Frame) -> list[Chains]:
    """Return the plant's chains without its weakest couplings, and with them if that differs."""

    def framed(A: Array, B: Array) -> tuple[Balls, Balls]:
        return (frame.inverse * balls(A) * frame.factor).mid(), (frame.inverse * balls(B)).mid()

    random = np.random.default_rng(0)
    twin = framed(*(each * (1 + _JIGGLE * random.uniform(-1, 1, each.shape)) for each in (A, B)))
    staircases = {
        tuple(map(len, blocks)): blocks
        for blocks in (_staircase(*framed(A, B), each) for each in (None, twin))
    }
    return [_chains(A, B, frame, blocks) for blocks in staircases.values()]


def stabilisable_chains(A: Array, B: Array, frame: Frame | None = None) -> list[Chains]:
    """Return the usable ways to read a plant, those that reach the most states first.

    With several inputs the chains are not unique. They are chosen as orthogonal as can be in
    `frame`.
    """
    readings = sorted(_readings(A, B, frame or balanced_frame(A)), key=lambda each: -each.reached)
    usable = [each for each in readings if (each.unreached_poles.real < 0).all()]
    if not usable:
        worst = readings[0].unreached_poles.real.max()
        raise DesignError(
            f"(A, B) is not controllable: the inputs reach {readings[0].reached} of {len(A)} "
            f"states, and the rest has a pole with real part {worst:+.3g}. Add a column to B, or "
            "remove the unreachable states from A."
        )
    return usable


def homogenize(plant: Plant) -> Homogenization:
    """Solve A G0 − G0 A + B Y0 = A and G0 B = 0, so that A + B K0 is nilpotent.

    `plant` is (A, B) or a state-space object, with any number of inputs and any controllability
    indices. With several inputs the solution is one of many.

    Raises
    ------
    InputError
        If a matrix is malformed, or (as DesignError) the pair is not controllable.
    """
    A, B, *_ = make_system(plant)
    chains = stabilisable_chains(A, B)[0]
    if chains.reached < len(A):
        raise DesignError(
            f"(A, B) is not controllable: the inputs reach {chains.reached} of {len(A)} states, so "
            "the equations have no solution. The rest is stable, so the designs take this plant."
        )
    return Homogenization(chains.G0, chains.K0 @ (chains.G0 - np.eye(len(A))), chains.K0)


def without_feedback(A: Array, B: Array) -> Array | None:
    """Return the G0 that goes with K0 = 0, if the plant is homogeneous as it stands."""
    chains = stabilisable_chains(A, B)[0]
    if chains.reached == len(A) and not chains.K0.any():
        return chains.G0
    n, m = B.shape
    identity = np.eye(n)
    equations = np.vstack([np.kron(A, identity) - np.kron(identity, A.T), np.kron(identity, B.T)])
    target = np.concatenate([A.ravel(), np.zeros(n * m)])
    solution = np.linalg.lstsq(equations, target)[0]
    if np.linalg.norm(equations @ solution - target) > _RANK_TOLERANCE * np.linalg.norm(target):
        return None
    return np.reshape(solution, (n, n))
