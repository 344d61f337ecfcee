import gymnasium
import numpy as np
import pytest
import torch

from mempi_torch import MempiError, Randomized, evaluate, train
from mempi_torch.envs.gym.simulator import GymSimulator
from simulators.pendulum import Pendulum

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

PENDULUM_WIRING = {
    "sensors": {"angle": {"angle_of": [0, 1]}, "angular_velocity": {"source": 2}},
    "actuators": {"torque": {}},
}


def play(simulator, commands, seed=0):
    """commands: [steps][episodes], for one actuator. Returns the reset and every step."""
    generator = torch.Generator().manual_seed(seed)
    steps = [simulator.reset(len(commands[0]), generator)]
    for stage, row in enumerate(commands):
        steps.append(simulator.step(steps[-1].state, torch.tensor(row).float()[:, None], stage, generator))
    return steps


def field(steps, name):
    return torch.stack([getattr(step, name) for step in steps[1:]], 1).tolist()


def test_the_goal_terminates_and_the_time_limit_does_not():
    simulator = GymSimulator("Corridor-v0")
    steps = play(simulator, [[1, 0]] * 6)
    assert simulator.horizon == 6
    assert field(steps, "terminated") == [[False] * 2 + [True] * 4, [False] * 6]
    assert field(steps, "reward") == [[1, 1, 1, 0, 0, 0], [1] * 6]
    assert steps[3].state[0].tolist() == [3]


@pytest.mark.parametrize(
    ("settings", "steps"), [({}, 6), ({"horizon": 9}, 9), ({"kwargs": {"max_episode_steps": 8}}, 8)]
)
def test_the_horizon_replaces_the_time_limit(solved, settings, steps):
    result, _ = solved(GymSimulator("Corridor-v0", **settings))
    assert result.summary["return"] == steps


def test_a_limit_inside_the_env_becomes_the_horizon_and_cannot_be_passed():
    kwargs = {"squares": 50, "truncate_at_step": 4}
    simulator = GymSimulator("Corridor-v0", kwargs)
    assert (simulator.horizon, simulator.time_invariant) == (4, True)
    assert field(play(simulator, [[0]] * 4), "terminated") == [[False] * 4]
    with pytest.raises(MempiError, match="horizon can be at most 4"):
        play(simulator, [[0]] * 5)
    with pytest.raises(MempiError, match="horizon can be at most 4"):
        GymSimulator("Corridor-v0", kwargs, horizon=5)


def test_an_early_truncation_ends_the_episode_and_its_rewards():
    with pytest.warns(UserWarning, match="truncates some episodes early"):
        simulator = GymSimulator("Corridor-v0", {"truncate_at_square": 2})
    assert not simulator.time_invariant
    assert field(play(simulator, [[1, 0]] * 6), "reward") == [[1, 1, 0, 0, 0, 0], [1] * 6]


def test_an_env_without_a_limit_is_given_one():
    with pytest.warns(UserWarning, match="chose horizon=200"):
        assert GymSimulator("EndlessCorridor-v0").horizon == 200


@pytest.mark.parametrize("id", ["MountainCar-v0", "Pendulum-v1", "InvertedPendulum-v5", "Blackjack-v1"])
def test_episodes_are_those_of_gymnasium(id):
    simulator = GymSimulator(id)
    values = simulator.actuators[0].values
    commands = [[values[-1], values[0]]] * 20
    steps = play(simulator, commands)
    first_seed = int(torch.randint(2**62, (), generator=torch.Generator().manual_seed(0)))
    for episode, command in enumerate(commands[0]):
        env = gymnasium.make(id)
        env.reset(seed=first_seed + episode)
        for step in steps[1:]:
            action = np.float32([command]) if env.action_space.shape else int(command)
            observation, reward, terminated, *_ = env.step(action)
            assert step.readings[episode].tolist() == np.float32(observation).tolist()
            assert (step.reward[episode], step.terminated[episode]) == (np.float32(reward), terminated)
            if terminated:
                break


def test_a_vector_envs_own_resets_are_not_transitions():
    simulator = GymSimulator("CartPole-v1", actuators={"force": {"values": [-10, 10]}})
    steps = play(simulator, [[10, -10]] * 40)
    assert simulator._envs._vector is not None
    for rewards, ended in zip(field(steps, "reward"), field(steps, "terminated"), strict=True):
        length = ended.index(True) + 1
        assert rewards == [1] * length + [0] * (40 - length)
    assert steps[-1].state[0, 2] < -0.209 and steps[-1].state[1, 2] > 0.209


def test_the_generator_decides_the_episodes():
    simulator = GymSimulator("FrozenLake-v1")
    first, other, again = (field(play(simulator, [[1] * 20] * 5, seed), "readings") for seed in (0, 1, 0))
    assert first == again != other


def test_parameters_are_set_for_each_episode_and_leave_the_original_alone():
    simulator = GymSimulator("Corridor-v0", parameters={"pay": 3})
    rewards = play(Randomized(simulator, parameters={"pay": [5, 6]}), [[0] * 8])[1].reward
    assert len(set(rewards.tolist())) == 8 and rewards.min() >= 5 and rewards.max() <= 6
    assert field(play(simulator, [[0, 0]]), "reward") == [[3], [3]]
    with pytest.raises(MempiError, match=r"no number at 'mass'; it has: .*pay"):
        Randomized(simulator, parameters={"mass": [1, 2]})


def test_a_mujoco_model_can_be_changed():
    def angle(gravity):
        simulator = GymSimulator("InvertedPendulum-v5", parameters={"model.opt.gravity[2]": gravity})
        return abs(play(simulator, [[0]] * 15)[-1].readings[0, 1])

    assert angle(-20) > 2 * angle(0)


def test_physics_match_the_torch_pendulum_with_other_parameters():
    simulator = GymSimulator("Pendulum-v1", {"g": 12.0}, {"m": 1.3}, **PENDULUM_WIRING)
    start, after = play(simulator, [[1.5] * 10])
    expected = Pendulum(g=12, mass=1.3).step(start.readings, torch.full((10, 1), 1.5), 0, torch.Generator())
    torch.testing.assert_close(after.readings, expected.readings)
    torch.testing.assert_close(after.reward, expected.reward)


def test_a_policy_from_the_torch_pendulum_is_scored_on_gymnasiums():
    policy = train(Pendulum(state_resolution=32), episodes=500, iterations=3, evaluation_episodes=2).policy
    assert evaluate(policy, GymSimulator("Pendulum-v1", **PENDULUM_WIRING), episodes=20).mean > -400
