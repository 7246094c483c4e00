"""Algorithm 2 as a plain scan, with none of the product's code."""

import numpy as np


def distances_to(points, query, state_dim, norm="l1"):
    def part(columns):
        total = np.zeros(len(points))
        for j in columns:
            gap = np.abs(points[:, j] - query[j])
            total = total + (gap if norm == "l1" else gap * gap)
        return total if norm == "l1" else np.sqrt(total)

    return part(range(state_dim)) + part(range(state_dim, points.shape[1]))


def scan(batch, policy, starts, gamma, horizon, scale=1.0, norm="l1"):
    points = np.hstack([batch.states, batch.actions]) / scale
    used = np.zeros(len(batch), bool)
    rows, returns = np.full((len(starts), horizon), -1), np.zeros(len(starts))
    for i, state in enumerate(starts):
        for t in range(horizon):
            query = np.concatenate([state, policy(state[None])[0]]) / scale
            row = np.where(used, np.inf, distances_to(points, query, batch.state_dim, norm)).argmin()
            used[row], rows[i, t] = True, row
            returns[i] += gamma**t * batch.costs[row]
            state = batch.next_states[row]
            if batch.terminals[row]:
                break
    return rows, returns
