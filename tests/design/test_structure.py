import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag

import qube_homog as qh
from qube_homog._base.files import shipped
from tests.support import chain, random_plant


def assert_solves_the_equations(A, B):
    G0, Y0, K0 = structure = qh.homogenize((A, B))
    size = 1 + np.abs(G0).max()
    np.testing.assert_allclose(A @ G0 - G0 @ A + B @ Y0, A, atol=1e-9 * size)
    np.testing.assert_allclose(G0 @ B, 0, atol=1e-9 * size)
    nilpotent = np.linalg.matrix_power(A + B @ K0, structure.controllability_index)
    np.testing.assert_allclose(nilpotent, 0, atol=1e-7 * size)
    return structure


@given(st.integers(0, 10**6))
def test_random_plants(seed):
    assert_solves_the_equations(*random_plant(seed, 10)[:2])


def test_unequal_indices_and_a_redundant_input():
    random = np.random.default_rng(0)
    A, B = (block_diag(*parts) for parts in zip(chain(4), chain(1), chain(2), strict=True))
    T = random.normal(size=(7, 7))
    A, B = T @ (A + B @ random.normal(size=(3, 7))) @ np.linalg.inv(T), T @ B
    structure = assert_solves_the_equations(A, np.column_stack([B, B[:, 0] + B[:, 1]]))
    assert sorted(np.linalg.eigvals(structure.G0).real.round(6)) == [-3, -2, -1, -1, 0, 0, 0]


def test_the_values_that_the_hcs_toolbox_gives():
    G0, _, K0 = qh.homogenize(qh.qube_model(shipped("calibration") / "paper.toml"))
    np.testing.assert_allclose(K0, [[0, -5.281050, 0.242000, 0.017388]], atol=1e-6)
    np.testing.assert_allclose(
        G0[[0, 2]], [[-3, 2.024781, -0.003293, 0.003331], [0, 0.379997, -2, 2.023529]], atol=1e-6
    )
