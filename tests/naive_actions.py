"""The alarms and the choices, restated as plain loops."""

import math
from collections import defaultdict

import numpy as np

DRIFTS = (0.025, 0.05, 0.1, 0.2, 0.4)


def alarms(x, hi, lag, threshold, margin=0.0):
    """Yield the index of each alarm, and that at which it began. `hi` is None without a range."""
    lanes = np.array([4, 8] if hi is None else [0.5, 2, 8])
    cash, stakes, sizes = np.zeros(len(lanes)), defaultdict(float), defaultdict(float)
    excess, start = dict.fromkeys(DRIFTS, 0.0), {}
    for t, index in enumerate(np.flatnonzero(~np.isnan(x)), 1):
        own = abs(x[index]) if hi is None else max(hi[index] + margin, 0)
        sizes[t] = sizes[t - 1] + (own - sizes[t - 1]) / min(t, 30)
        divisors = lanes * sizes[t - lag] if hi is None else np.maximum(own, lanes * sizes[t])
        z = np.array([(-x[index] - margin) / divisor if divisor else 0 for divisor in divisors])
        z = z.clip(-1, 1) if hi is None else z
        cash = cash + stakes[t] * (1 + z)
        for a in DRIFTS:
            start[a] = start[a] if excess[a] else (t, index)
            excess[a] = max(0, excess[a] + z.mean() - a)
        if cash.mean() >= threshold:
            lengths = {a: t + 1 - start[a][0] for a in DRIFTS if excess[a] > 0}
            strength = {a: (excess[a] + a * n) / math.sqrt(n) for a, n in lengths.items()}
            yield index, start[max(strength, key=strength.get)][1] if strength else index
            cash, stakes, excess = 0 * cash, defaultdict(float), dict.fromkeys(DRIFTS, 0.0)
        stakes[t + lag] = 0.9 * (cash + 1) / (lag - 0.9 * (lag - 1))
        cash = cash + 1 - stakes[t + lag]


def gains(groups, lag):
    """Give each group's expected gain. A group has the champion's losses and the rival's."""
    own = {}
    for index, (champion, rival) in enumerate(groups):
        x, loss = champion - rival, (champion + rival).sum() / (2 * len(rival) or 1)
        if len(x) >= 20 and loss > 0:
            own[index] = x.mean() / loss, math.sqrt(lag) * (x**2).mean() / (len(x) * loss**2)
    if not own:
        return [0.0] * len(groups)
    r, v = np.array(list(own.values())).T
    spread = max(r.var(ddof=1) - v.mean(), 0) if len(r) > 1 else 0
    return [
        r.mean()
        + (spread / (spread + own[index][1]) * (own[index][0] - r.mean()) if spread and index in own else 0)
        for index in range(len(groups))
    ]
