"""A recurrent PPO on a torch simulator: the peer that tables with filters are held against.

A GRU of 64 and two layers of 64 read the scaled readings, their changes and the last command. The critic
also sees the true state. Scoring is greedy, and is not counted in its time.
"""

import time
from math import pi

import torch
from torch import Tensor, nn

from benchmarks.learning.batched_ppo import FRESH_EPISODES, FRESH_SEED, Start, network
from mempi_torch import Simulator

EPISODES, STEPS, EPOCHS, MINIBATCHES, HIDDEN = 256, 32, 3, 4, 64
RATE, DISCOUNT, TRACE, CLIP, ENTROPIES = 3e-3, 0.985, 0.9, 0.2, (0.012, 0.002)


class Agent(nn.Module):
    """Its actuators must have equally many values. Scales come from episodes with random commands."""

    def __init__(self, simulator: Simulator, start: Start) -> None:
        super().__init__()
        self.simulator, self.values = simulator, torch.tensor([a.values for a in simulator.actuators])
        self.centre, self.spread = 0.0, 1.0
        seen = []
        self.run(256, 0, start, lambda *parts: seen.append(parts))
        inputs, states, rewards = map(torch.cat, zip(*seen, strict=True))
        self.centre, self.spread = inputs.mean(0), inputs.std(0).clamp(min=1e-9)
        self.state_centre, self.state_spread = states.mean(0), states.std(0).clamp(min=1e-9)
        self.reward_scale = float(rewards.abs().quantile(0.99))
        self.memory, self.head = (
            nn.GRUCell(inputs.shape[1], HIDDEN),
            network(HIDDEN, self.values.numel(), 0.01),
        )
        self.critic = network(inputs.shape[1] + states.shape[1], 1, 1.0)

    def inputs(self, readings: Tensor, before: Tensor, commands: Tensor) -> Tensor:
        columns = list(commands.T)
        for sensor, now, change in zip(
            self.simulator.sensors, readings.T, (readings - before).T, strict=True
        ):
            if sensor.wrap is None:
                columns += [now, change]
            else:
                turn = 2 * pi / sensor.period
                columns += [(now * turn).sin(), (now * turn).cos(), (change * turn + pi) % (2 * pi) - pi]
        return (torch.stack(columns, 1) - self.centre) / self.spread

    def privileged(self, inputs: Tensor, state: Tensor) -> Tensor:
        return torch.cat([inputs, (state - self.state_centre) / self.state_spread], 1)

    def logs(self, hidden: Tensor) -> Tensor:
        return self.head(hidden).unflatten(-1, self.values.shape).log_softmax(-1)

    def idle(self, episodes: int) -> Tensor:
        return torch.tensor([[actuator.safe for actuator in self.simulator.actuators]]).repeat(episodes, 1)

    @torch.no_grad()
    def run(self, episodes: int, seed: int, start: Start, watch=None) -> float:
        """The mean greedy return or, with `watch`, that of uniformly random commands."""
        generator = torch.Generator().manual_seed(seed)
        step, commands, hidden = start(episodes, generator), self.idle(episodes), None
        before, alive, total = step.readings, torch.ones(episodes, dtype=torch.bool), torch.zeros(episodes)
        for stage in range(self.simulator.horizon):
            inputs, before = self.inputs(step.readings, before, commands), step.readings
            if watch is None:
                hidden = self.memory(inputs, hidden)
                actions = self.logs(hidden).argmax(2)
            else:
                actions = torch.randint(self.values.shape[1], commands.shape, generator=generator)
            commands = self.values.T.gather(0, actions)
            step = self.simulator.step(step.state, commands, stage, generator)
            total += torch.where(alive, step.reward, 0)
            if watch is not None:
                watch(inputs[alive], step.state[alive], step.reward[alive])
            if step.terminated is not None:
                alive &= ~step.terminated
                if not alive.any():
                    break
        return float(total.mean())


def train_recurrent_ppo(
    simulator: Simulator, seed: int, steps: int, start: Start | None = None
) -> list[tuple[float, float, int]]:
    """(CPU seconds, greedy return on fresh episodes, steps), 20 times, more often early on."""
    torch.manual_seed(seed)
    start, generator = start or simulator.reset, torch.Generator().manual_seed(seed)
    agent, iterations = Agent(simulator, start), steps // (EPISODES * STEPS)
    discount = max(DISCOUNT, 1 - 6 / simulator.horizon)  # a fast loop needs a longer view
    optimiser = torch.optim.Adam(agent.parameters(), RATE, eps=1e-5, fused=True)
    step, hidden = start(EPISODES, generator), torch.zeros(EPISODES, HIDDEN)
    state, readings = step.state, step.readings
    inputs, age = (
        agent.inputs(readings, readings, agent.idle(EPISODES)),
        torch.randint(simulator.horizon, (EPISODES,)),
    )
    scored, curve, seconds = {round(iterations * (k / 20) ** 1.5) for k in range(1, 21)}, [], 0.0
    for iteration in range(iterations):
        began, rows, first, done = time.process_time(), [], hidden, iteration / iterations
        optimiser.param_groups[0]["lr"] = RATE * (1 - 0.95 * done)
        with torch.no_grad():
            fresh = start(EPISODES, generator)
            fresh_inputs = agent.inputs(fresh.readings, fresh.readings, agent.idle(EPISODES))
            for _ in range(STEPS):
                hidden = agent.memory(inputs, hidden)
                logs = agent.logs(hidden)
                actions = (logs - torch.rand_like(logs).log().neg().log()).argmax(2)
                commands = agent.values.T.gather(0, actions)
                step = simulator.step(state, commands, 0, generator)
                ended = torch.zeros_like(age).bool() if step.terminated is None else step.terminated
                following, age = agent.inputs(step.readings, readings, commands), age + 1
                over, taken = (
                    ended | (age >= simulator.horizon),
                    logs.gather(2, actions[..., None]).sum((1, 2)),
                )
                known, next_known = agent.privileged(inputs, state), agent.privileged(following, step.state)
                rows.append((inputs, actions, taken, over, known, next_known, step.reward, ended))
                age, again = age.masked_fill(over, 0), over[:, None]
                state, readings = (
                    fresh.state.where(again, step.state),
                    fresh.readings.where(again, step.readings),
                )
                inputs, hidden = fresh_inputs.where(again, following), hidden * ~again
            *data, next_known, rewards, ended = map(torch.stack, zip(*rows, strict=True))
            over, values = data[3], agent.critic(data[4])[..., 0]
            advantages = rewards * (0.1 / agent.reward_scale) - values
            advantages += discount * agent.critic(next_known)[..., 0].masked_fill(ended, 0)
            for t in reversed(range(STEPS - 1)):
                advantages[t] += discount * TRACE * advantages[t + 1] * ~over[t]
            data += [advantages + values, (advantages - advantages.mean()) / (advantages.std() + 1e-8)]
        for _ in range(EPOCHS):
            for batch in torch.randperm(EPISODES).chunk(MINIBATCHES):
                entropy = ENTROPIES[0] + (ENTROPIES[1] - ENTROPIES[0]) * done
                optimiser.zero_grad()
                loss(agent, first[batch], entropy, *(part[:, batch] for part in data)).backward()
                nn.utils.clip_grad_norm_(agent.parameters(), 0.5)
                optimiser.step()
        seconds += time.process_time() - began
        if iteration + 1 in scored:
            earned = agent.run(FRESH_EPISODES, FRESH_SEED, simulator.reset)
            curve.append((seconds, earned, (iteration + 1) * EPISODES * STEPS))
    return curve


def loss(agent: Agent, hidden: Tensor, entropy: float, *data: Tensor) -> Tensor:
    inputs, actions, taken, over, known, targets, advantages = data
    states = []
    for row, again in zip(inputs, over, strict=True):
        states.append(agent.memory(row, hidden))
        hidden = states[-1] * ~again[:, None]
    logs = agent.logs(torch.stack(states))
    ratio = (logs.gather(3, actions[..., None]).sum((2, 3)) - taken).exp()
    gain = torch.minimum(ratio * advantages, ratio.clamp(1 - CLIP, 1 + CLIP) * advantages).mean()
    surprise = -(logs.exp() * logs).sum((2, 3)).mean()
    return 0.5 * (agent.critic(known)[..., 0] - targets).square().mean() - gain - entropy * surprise
