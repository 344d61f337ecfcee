from pathlib import Path

import pytest
import torch
import yaml

from mempi_torch import Controller, MempiError, Model, Randomized, evaluate, exact_return, train
from simulators.maze import Maze

NORTH, EAST, SOUTH, WEST = range(4)
ROOM = ["...", ".S.", "..G"]


def moved(maze, direction, episodes=1):
    generator = torch.Generator().manual_seed(0)
    return maze.step(
        maze.reset(episodes, generator).state, torch.full((episodes, 1), float(direction)), 0, generator
    )


def exact_model(rows, slip, horizon):
    """The maze from its description alone. Every square is a state, and a goal absorbs at no cost."""
    squares = {
        complex(c, -r): mark for r, row in enumerate(rows) for c, mark in enumerate(row) if mark != "#"
    }
    number, compass = {square: k for k, square in enumerate(squares)}, [1j, 1, -1j, -1]
    transitions = torch.zeros(len(number), 4, len(number), dtype=torch.float64)
    observations = torch.zeros(len(number), 16, dtype=torch.float64)
    for square, k in number.items():
        observations[k, int("".join(str(int(square + way not in number)) for way in compass), 2)] = 1
        for action, way in enumerate(compass):
            for turn, chance in ((1, 1 - slip), (1j, slip / 2), (-1j, slip / 2)):
                transitions[
                    k, action, k if squares[square] == "G" else number.get(square + way * turn, k)
                ] += chance
    start = torch.tensor([mark == "S" for mark in squares.values()], dtype=torch.float64)
    rewards = torch.tensor([[-float(mark != "G")] * 4 for mark in squares.values()], dtype=torch.float64)
    return Model(
        transitions=transitions,
        observations=observations,
        rewards=rewards,
        start=start / start.sum(),
        horizon=horizon,
    )


def test_senses_walls_and_the_edge_of_the_map():
    step = Maze(["S.", "#G"]).reset(1, torch.Generator())
    assert step.readings.tolist() == [[1, 0, 1, 1]]


def test_a_wall_stops_the_robot_and_a_goal_ends_the_episode():
    maze = Maze(["SG"], slip=0)
    bumped, arrived = moved(maze, NORTH), moved(maze, EAST)
    assert (bumped.state.item(), bumped.reward.item(), bumped.terminated.item()) == (0, -1, False)
    assert (arrived.state.item(), arrived.reward.item(), arrived.terminated.item()) == (1, -1, True)


def test_slips_to_either_side_and_never_back():
    shares = moved(Maze(ROOM, slip=0.3), NORTH, 20_000).state[:, 0].bincount(minlength=9) / 20_000
    assert shares.tolist() == pytest.approx([0, 0.7, 0, 0.15, 0, 0.15, 0, 0, 0], abs=0.01)


def test_slip_can_be_randomised():
    assert set(moved(Randomized(Maze(ROOM, slip=0), {"slip": 1}), NORTH, 100).state[:, 0].tolist()) == {3, 5}


def test_a_corridor_takes_its_length_over_the_chance_of_moving():
    maze = Maze("S...G", slip=0.2)
    policy = train(maze, episodes=300, iterations=2, stationary=True, device="cpu").policy
    assert Controller(policy).step([1, 0, 1, 0]) == ("east",)
    assert evaluate(policy, maze, episodes=20_000).mean == pytest.approx(-4 / 0.8, abs=0.03)


def test_the_shipped_maze_agrees_with_an_exact_model_and_trains_as_well():
    env = yaml.safe_load((Path(__file__).parents[2] / "conf/env/maze.yaml").read_text())["env"]
    maze = Maze(env["map"], env["slip"])
    model = exact_model(env["map"].split(), env["slip"], maze.horizon)
    policy = train(maze, episodes=1000, iterations=4, device="cpu").policy
    planned = train(model, "model_based", options={"effort": 0.01}, device="cpu").policy
    mass, exact = model.start, 0.0
    for rule in policy.table:
        actions, states = rule[model.observations.argmax(1)], torch.arange(len(mass))
        exact += float(mass @ model.rewards[states, actions])
        mass = mass @ model.transitions[states, actions]
    sampled = evaluate(policy, maze, episodes=8000)
    assert sampled.mean == pytest.approx(exact, abs=2 * sampled.ci95)
    assert exact > exact_return(planned, model) - 1


def test_reads_indented_text_spaces_and_windows_line_ends():
    maze = Maze("\r\n  #S G#\r\n  #####\r\n")
    assert (maze.cells, maze.horizon) == ([(0, 1), (0, 2), (0, 3)], 8)


def test_draws_the_robot_where_it_is_with_north_up():
    frames = Maze(["S#", ".G"]).draw(torch.tensor([[0], [1], [2]]))
    assert [frame[-1].points for frame in frames] == [[(0, 0)], [(0, -1)], [(1, -1)]]
    assert [(1, 0)] in [shape.points for shape in frames[0]]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"map": "S.G\n##"}, "row 2 has 2 cells, but row 1 has 3"),
        ({"map": "S.G\n\n..."}, "row 2 has 0 cells"),
        ({"map": "S.G\n.x."}, "row 2, column 2: 'x' is not one of"),
        ({"map": "S\tG"}, r"row 1, column 2: '\\t'"),
        ({"map": "..G"}, "has no start; mark one with S"),
        ({"map": "S.."}, "has no goal; mark one with G"),
        ({"map": "SG#\n##S"}, "row 2, column 3: no goal can be reached"),
        ({"map": ["S.G", None]}, "row 2 must be text, not None; in a YAML list, put each row in quotes"),
        ({"map": None}, "must be lines of text"),
        ({"map": "\n"}, "must be lines of text"),
        ({"map": "SG", "slip": 1.5}, "env.slip must be a number from 0 to 1, not 1.5"),
    ],
)
def test_refuses_a_bad_maze(settings, message):
    with pytest.raises(MempiError, match=message):
        Maze(**settings)
