"""Returns and optima straight from their definitions, in NumPy, sharing no code with the library."""

from functools import cache
from itertools import product

import numpy as np

from mempi_torch.policy.declarations.memory import Memory


class Definition:
    """p[t, s, a, s'], r[t, s, a], q[t, a, s', o] for what is seen after stage t, and first[s, o]."""

    def __init__(self, model):
        self.horizon, self.discount = model.horizon, model.discount
        self.states, self.actions = model.transitions.shape[-3:-1]
        by_stage = (self.horizon, self.states, self.actions)
        self.p = np.broadcast_to(model.transitions.to_dense().numpy(), (*by_stage, self.states))
        self.r = np.broadcast_to(model.rewards.numpy(), by_stage)
        self.terminal = np.zeros(self.states) if model.terminal is None else model.terminal.numpy()
        q = model.observations.numpy()
        if model.observes_after_action:
            q = np.pad(q, ((0, 0), (0, 0), (0, 1)))
            first = np.eye(q.shape[-1])[-1]
        else:
            q = np.broadcast_to(q, (self.horizon, *q.shape[-2:]))
            first, q = q[0], np.roll(q, -1, 0)[:, None]
        self.observations = q.shape[-1]
        self.q = np.broadcast_to(q, (self.horizon, self.actions, self.states, self.observations))
        self.first = model.start.numpy()[:, None] * first

    def expected_return(self, table, memory=None):
        """Over every trajectory of a controller that keeps its memory as Python values."""
        memory, table = memory or Memory(), np.asarray(table)

        @cache
        def value(t, s, o, remembered):
            if t == self.horizon:
                return self.terminal[s]
            a, remembered = self._decide(table[t], memory, o, remembered)
            chances = self.p[t, s, a][:, None] * self.q[t, a]
            future = sum(chances[k] * value(t + 1, *k, remembered) for k in _possible(chances))
            return self.r[t, s, a] + self.discount * future

        blank = () if memory.kind == "window" else 0
        return sum(self.first[k] * value(0, *k, blank) for k in _possible(self.first))

    def _decide(self, row, memory, o, remembered):
        if memory.kind != "window":
            return divmod(int(row[o * memory.size + remembered]), memory.size)
        choices = self.actions if memory.actions else 1
        base = 1 + self.observations * choices
        past = sum((1 + seen * choices + done) * base**age for age, (seen, done) in enumerate(remembered))
        a = int(row[o * base ** (memory.size - 1) + past])
        return a, ((o, a if memory.actions else 0), *remembered)[: memory.size - 1]

    def best_table_return(self):
        """The maximum over every memoryless table, all carried forward at once."""
        rules = np.eye(self.actions)[np.array(list(product(range(self.actions), repeat=self.observations)))]
        joint, total = self.first[None], np.zeros(1)
        for t in range(self.horizon):
            flow = np.einsum("bso,koa->bksa", joint, rules).reshape(-1, self.states, self.actions)
            total = total.repeat(len(rules)) + self.discount**t * (flow * self.r[t]).sum((1, 2))
            joint = np.tensordot(flow, np.einsum("san,ano->sano", self.p[t], self.q[t]), 2)
        return (total + self.discount**self.horizon * joint.sum(2) @ self.terminal).max()

    def optimum_over_histories(self):
        def best(t, belief):
            if t == self.horizon or not belief.any():
                return belief @ self.terminal
            return max(
                belief @ self.r[t, :, a]
                + self.discount * sum(best(t + 1, b) for b in belief @ self.p[t, :, a] * self.q[t, a].T)
                for a in range(self.actions)
            )

        return sum(best(0, belief) for belief in self.first.T)

    def fast_informed_bound(self):
        values = self.r[-1] + self.discount * self.p[-1] @ self.terminal
        for t in reversed(range(self.horizon - 1)):
            outcomes = np.einsum("san,ano,nb->saob", self.p[t], self.q[t], values)
            values = self.r[t] + self.discount * outcomes.max(3).sum(2)
        return (self.first.T @ values).max(1).sum()

    def value_iteration(self):
        """Qₜ(s, a) with the state seen, [T, S, A]."""
        values, by_stage = self.terminal, []
        for t in reversed(range(self.horizon)):
            by_stage.insert(0, self.r[t] + self.discount * self.p[t] @ values)
            values = by_stage[0].max(1)
        return np.array(by_stage)


def _possible(chances):
    return [tuple(index) for index in np.argwhere(chances > 0).tolist()]
