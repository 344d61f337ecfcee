"""A plain batched PPO on a torch simulator: the peer that learned tables are held against.

It reads the same sensors and chooses among the same commands. An angle is given as its sine and cosine,
and every reading is divided by its range. Scoring is greedy, and is not counted in its time.
"""

import time
from collections.abc import Callable, Iterator
from math import pi

import torch
from torch import Tensor, nn

from mempi_torch import Simulator, Step

EPISODES, STEPS, EPOCHS, MINIBATCHES = 512, 32, 4, 8
RATE, DISCOUNT, TRACE, CLIP, ENTROPY = 3e-3, 0.985, 0.95, 0.2, 0.01
FRESH_EPISODES, FRESH_SEED = 1000, 2026  # on which both sides are scored
Start = Callable[[int, torch.Generator], Step]


def network(inputs: int, outputs: int, last_gain: float) -> nn.Sequential:
    layers = [nn.Linear(inputs, 64), nn.Linear(64, 64), nn.Linear(64, outputs)]
    for layer, gain in zip(layers, (2**0.5, 2**0.5, last_gain), strict=True):
        nn.init.orthogonal_(layer.weight, gain)
        nn.init.zeros_(layer.bias)
    return nn.Sequential(layers[0], nn.ReLU(), layers[1], nn.ReLU(), layers[2])


class Robot:
    """A simulator as a network sees it. Its actuators must have equally many values."""

    def __init__(self, simulator: Simulator, start: Start) -> None:
        self.simulator = simulator
        self.values = torch.tensor([actuator.values for actuator in simulator.actuators])
        self.low, self.range, self.reward_scale = 0.0, 1.0, 1.0
        seen, rewards = [], []
        self.run(None, 256, 0, start, lambda inputs, reward: (seen.append(inputs), rewards.append(reward)))
        low, high = torch.cat(seen).quantile(torch.tensor([0.01, 0.99]), 0)
        self.low, self.range = (low + high) / 2, ((high - low) / 2).clamp(min=1e-9)
        self.reward_scale = float(torch.cat(rewards).abs().quantile(0.99))

    def inputs(self, readings: Tensor, before: Tensor) -> Tensor:
        names = [sensor.name for sensor in self.simulator.sensors if sensor.change_of is None]
        columns = []
        for sensor in self.simulator.sensors:
            k = names.index(sensor.change_of or sensor.name)
            value = readings[:, k] - before[:, k] if sensor.change_of else readings[:, k]
            if sensor.wrap is None:
                columns.append(value)
            else:
                angle = value * (2 * pi / sensor.period)
                columns += [angle.sin()] if sensor.change_of else [angle.sin(), angle.cos()]
        return (torch.stack(columns, 1) - self.low) / self.range

    def commands(self, actions: Tensor) -> Tensor:
        return self.values.T.gather(0, actions)

    @torch.no_grad()
    def run(self, actor: nn.Module | None, episodes: int, seed: int, start: Start, watch=None) -> float:
        """The mean return of the greedy actor, or of uniformly random commands."""
        generator = torch.Generator().manual_seed(seed)
        step = start(episodes, generator)
        before, alive, total = step.readings, torch.ones(episodes, dtype=torch.bool), torch.zeros(episodes)
        for stage in range(self.simulator.horizon):
            inputs, before = self.inputs(step.readings, before), step.readings
            if actor is None:
                actions = torch.randint(
                    self.values.shape[1], (episodes, len(self.values)), generator=generator
                )
            else:
                actions = actor(inputs).view(episodes, *self.values.shape).argmax(2)
            step = self.simulator.step(step.state, self.commands(actions), stage, generator)
            total += torch.where(alive, step.reward, 0)
            if watch is not None:
                watch(inputs[alive], step.reward[alive])
            if step.terminated is not None:
                alive &= ~step.terminated
                if not alive.any():
                    break
        return float(total.mean())


def random_return(simulator: Simulator) -> float:
    return Robot(simulator, simulator.reset).run(None, 2000, 1, simulator.reset)


def train_ppo(
    simulator: Simulator, seed: int, iterations: int, start: Start | None = None
) -> list[tuple[float, float, int]]:
    """(CPU seconds, greedy return on fresh episodes, steps), 30 times, more often early on."""
    scored = {round(iterations * (k / 30) ** 1.7) for k in range(1, 31)}
    return [
        (seconds, robot.run(actor, FRESH_EPISODES, FRESH_SEED, simulator.reset), done * EPISODES * STEPS)
        for done, (seconds, robot, actor) in enumerate(ppo_updates(simulator, seed, iterations, start), 1)
        if done in scored
    ]


def ppo_updates(
    simulator: Simulator, seed: int, iterations: int, start: Start | None = None
) -> Iterator[tuple[float, Robot, nn.Module]]:
    """After each iteration, the training seconds so far and the actor."""
    torch.manual_seed(seed)
    start, generator = start or simulator.reset, torch.Generator().manual_seed(seed)
    robot = Robot(simulator, start)
    step = start(EPISODES, generator)
    state, readings, before = step.state, step.readings, step.readings
    width, shape = robot.inputs(readings, before).shape[1], robot.values.shape
    actor, critic = network(width, shape.numel(), 0.01), network(width, 1, 1.0)
    parameters = [*actor.parameters(), *critic.parameters()]
    optimiser = torch.optim.Adam(parameters, RATE, eps=1e-5, fused=True)
    age, seconds = torch.randint(simulator.horizon, (EPISODES,)), 0.0
    for iteration in range(iterations):
        began, rows = time.process_time(), []
        optimiser.param_groups[0]["lr"] = RATE * (1 - 0.9 * iteration / iterations)
        with torch.no_grad():
            fresh = start(EPISODES, generator)
            for _ in range(STEPS):
                inputs = robot.inputs(readings, before)
                logs = actor(inputs).view(-1, *shape).log_softmax(2)
                actions = (logs - torch.rand_like(logs).log().neg().log()).argmax(2)
                step = simulator.step(state, robot.commands(actions), 0, generator)
                ended = (
                    torch.zeros(EPISODES, dtype=torch.bool) if step.terminated is None else step.terminated
                )
                age += 1
                over = ended | (age >= simulator.horizon)
                taken = logs.gather(2, actions[..., None]).sum((1, 2))
                rows.append(
                    (inputs, actions, taken, step.reward, ended, over, robot.inputs(step.readings, readings))
                )
                age[over] = 0
                state = torch.where(over[:, None], fresh.state, step.state)
                before = torch.where(over[:, None], fresh.readings, readings)
                readings = torch.where(over[:, None], fresh.readings, step.readings)
            inputs, actions, taken, rewards, ended, over, following = map(
                torch.stack, zip(*rows, strict=True)
            )
            values = critic(inputs)[..., 0]
            advantages = rewards * (0.1 / robot.reward_scale) - values
            advantages += DISCOUNT * critic(following)[..., 0].masked_fill(ended, 0)
            for t in reversed(range(STEPS - 1)):
                advantages[t] += DISCOUNT * TRACE * advantages[t + 1] * ~over[t]
            targets = advantages + values
            advantages = (advantages - advantages.mean()) / (advantages.std() + 1e-8)
            data = [part.flatten(0, 1) for part in (inputs, actions, taken, advantages, targets)]
        for _ in range(EPOCHS):
            for batch in torch.randperm(EPISODES * STEPS).chunk(MINIBATCHES):
                inputs, actions, taken, advantages, targets = (part[batch] for part in data)
                logs = actor(inputs).view(-1, *shape).log_softmax(2)
                ratio = (logs.gather(2, actions[..., None]).sum((1, 2)) - taken).exp()
                gain = torch.minimum(ratio * advantages, ratio.clamp(1 - CLIP, 1 + CLIP) * advantages).mean()
                entropy = -(logs.exp() * logs).sum((1, 2)).mean()
                loss = 0.5 * (critic(inputs)[:, 0] - targets).square().mean() - gain - ENTROPY * entropy
                optimiser.zero_grad()
                loss.backward()
                nn.utils.clip_grad_norm_(parameters, 0.5)
                optimiser.step()
        seconds += time.process_time() - began
        yield seconds, robot, actor
