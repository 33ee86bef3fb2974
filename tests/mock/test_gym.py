import copy
import pickle
import runpy
import subprocess
import sys
from pathlib import Path

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import qube_homog as qh
from qube_homog.core.modes import Mode
from qube_homog.core.qube import COUNT
from qube_homog.gym import as_controller
from tests.support import ROOT

NAMES = ["QubeSwingUp-v0", "QubeBalance-v0"]


def energy_policy(random):
    """Return one of a family of swing-ups, of which some work and some fling the arm."""
    gain, most, spring, damper, scale = random.uniform([8, 2, 0.3, 0.05, 0.8], [25, 5, 2, 0.3, 1.5])

    def policy(x):
        theta, alpha, arm_speed, speed = x
        if abs(alpha) < 0.35:
            return [scale * np.dot([2, -35, 1.5, -3], x) / 5]
        push = np.clip(gain * (1 - np.cos(alpha) - speed**2 / 500), -most, most)
        push *= np.sign(speed * np.cos(alpha - 0.03 * speed) + 1e-9)
        return [(push - spring * theta - damper * arm_speed) / 5]

    return policy


def episode(env, policy, seed):
    x, info = env.reset(seed=seed)
    states, is_over = [], False
    while not is_over:
        states.append(info["true_state"])
        x, _, has_ended, is_cut, info = env.step(policy(x))
        is_over = has_ended or is_cut
    return np.array(states), info["stopped_by"]


def go(env, action=0.2):
    return [env.step([action * np.sin(k / 5)])[4]["true_state"].tolist() for k in range(30)]


@pytest.mark.parametrize("name", NAMES)
def test_gymnasiums_checker(name):
    check_env(gymnasium.make(name, render_mode="rgb_array").unwrapped)


def test_a_copy_and_a_pickle_go_on_as_the_original_does():
    env = gymnasium.make(NAMES[0], plant="real_qubes", render_mode=None)
    env.reset(seed=3)
    go(env)
    twin = copy.deepcopy(env)
    Path("env.pkl").write_bytes(pickle.dumps(env))
    go(copy.deepcopy(env), -0.3)
    expected = [go(env), env.reset()[1]["true_state"].tolist(), go(env)]
    del env
    assert [go(twin), twin.reset()[1]["true_state"].tolist(), go(twin)] == expected
    code = (
        "import pickle; print(pickle.load(open('env.pkl', 'rb')).step([0.0])[4]['true_state'][0])"
    )
    assert float(subprocess.check_output([sys.executable, "-c", code])) == expected[0][0][0]


@pytest.mark.parametrize("name", NAMES)
def test_an_episode_starts_in_a_chosen_state(name):
    env, x = gymnasium.make(name, render_mode="rgb_array"), [0.4, -0.2, 2.0, 1.5]
    env.reset(seed=0)
    usual = env.render()
    seen, info = env.reset(options={"state": x})
    assert info["true_state"] == pytest.approx(x)
    assert seen == pytest.approx(x, abs=1.5 * COUNT)
    assert usual.shape == (400, 400, 3)
    assert (env.render() != usual).mean() > 0.005
    seen, _, has_ended, _, info = env.step([0.0])
    assert not has_ended
    assert seen[2:] == pytest.approx(x[2:], abs=0.3)
    assert info["true_state"] == pytest.approx(x + 4e-3 * qh.qube_dynamics()(x, 0.0), abs=0.02)
    for options in ({"stat": x}, {"state": [0, 1]}, {"state": [2, 0, 0, 0]}):
        with pytest.raises(qh.InputError):
            env.reset(options=options)


@pytest.mark.slow
def test_many_policies_do_in_a_run_what_they_did_in_the_environment():
    env, random = gymnasium.make(NAMES[0], plant="real_qubes", duration=6), np.random.default_rng(0)
    outcomes = set()
    for seed in range(25):
        policy = energy_policy(random)
        states, stopped_by = episode(env, policy, seed)
        run = qh.run(as_controller(policy, env), plant="real_qubes", seed=seed, duration=6)
        rows = np.flatnonzero(run.mode >= Mode.SWING_UP)[1 : len(states) + 2]
        np.testing.assert_array_equal(run.true_state[rows[:-1]], states)
        is_taken_over = run.mode[rows[-1]] > Mode.BALANCE or run.ended["cause"] != "completed"
        is_taken_over &= run.time[rows[-1]] < run.events["swing_up_start"] + 6  # the last brake
        assert is_taken_over == bool(stopped_by)
        assert np.abs([states[0, 0], np.sin(states[0, 1])]).max() < 0.06  # hanging at rest
        outcomes.add((bool(stopped_by), run.balanced))
    assert outcomes >= {(False, True), (True, False)}


def test_a_policy_with_memory_gets_the_same_calls():
    class Sequence:
        def reset(self):
            self.seen = []

        def __call__(self, x):
            self.seen.append(x.tolist())
            return [0.5 * np.cos(len(self.seen) / 3)]

    env, policy = gymnasium.make(NAMES[0], duration=0.4), Sequence()
    policy.reset()
    episode(env, policy, 0)
    in_the_environment = policy.seen
    qh.run(as_controller(policy, env), duration=0.4)
    assert policy.seen[:100] == in_the_environment


def test_a_policy_that_only_balances_takes_over_near_rest():
    class Model:
        def predict(self, x, deterministic):
            is_known = deterministic and abs(x[1]) < 0.1  # it never saw more in its training
            return np.array([np.dot([2, -35, 1.5, -3], x) / 8 * is_known]), None

    env = gymnasium.make(NAMES[1], max_voltage=8, loop_rate=500)
    assert episode(env, lambda x: Model().predict(x, True)[0], 0)[1] == ""
    assert episode(env, lambda _: [0.0], 0)[1] == "fall"
    for seed in range(3):
        run = qh.run(as_controller(Model(), env), plant="real_qubes", seed=seed, duration=9)
        assert (run.balanced, run.estimator, run.time[1]) == (True, "filter", 0.002)
        assert run.signals["policy in charge"][-2000:-1].all()
    assert "did not balance" in str(qh.run(as_controller(lambda _: 0.0, env)))


def test_a_wrapper_that_a_run_lacks_is_refused():
    for wrapper in (gymnasium.wrappers.NormalizeObservation, gymnasium.Wrapper):
        with pytest.raises(qh.InputError, match=f"wrapper {wrapper.__name__}"):
            as_controller(np.sum, wrapper(gymnasium.make(NAMES[0])))


def test_the_example_swings_up_in_the_environment_and_in_our_loop():
    example = runpy.run_path(ROOT / "examples/gym_policy.py")
    assert abs(example["observation"][1]) < 0.05
    assert example["run"].balanced


def test_a_random_plant_that_fails_its_start_up_is_drawn_again():
    from qube_homog.gym import QubeEnv

    env = QubeEnv(spread=0.5)
    assert all(np.isfinite(env.reset(seed=seed)[0]).all() for seed in range(100, 175))
    with pytest.raises(qh.InputError, match="start-up"):
        QubeEnv(plant={"arm_friction": 0.02}).reset()
    with pytest.raises(qh.InputError, match="spread must be a number"):
        QubeEnv(spread="0.1")
