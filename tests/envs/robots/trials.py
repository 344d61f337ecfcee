"""Ways to look at a simulator of a robot file."""

import torch


def told(simulator):
    return "\n".join(f"{one.verdict} {one.message}" for one in simulator.robot_findings())


def after(simulator, state, commands, steps=1):
    state, commands = (
        torch.tensor([state], dtype=torch.float64),
        torch.tensor([commands], dtype=torch.float32),
    )
    for stage in range(steps):
        state = simulator.step(state, commands, stage, torch.Generator()).state
    return state[0].tolist()


def warned(simulator):
    return "\n".join(one.message for one in simulator.robot_findings() if one.verdict == "warning")
