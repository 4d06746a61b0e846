"""The methods as slow, plain loops that share no code with the package."""

import itertools
import math

import numpy as np
import polars as pl
from scipy.optimize import brentq
from scipy.special import hyp1f1, log_ndtr, logsumexp


def rho_of(v_opt, alpha):
    return v_opt / (2 * math.log(1 / alpha) + math.log(1 + 2 * math.log(1 / alpha)))


def log_m(s, v, rho, c):
    if not c:
        w = v + rho
        return 0.5 * math.log(4 * rho / w) + s * s / (2 * w) + log_ndtr(s / math.sqrt(w))
    a, r = (v + rho) / c**2, rho / c**2
    return math.log(hyp1f1(1, a + 1, a + s / c) / a) - math.log(hyp1f1(1, r + 1, r) / r)


def boundary(v, rho, c, threshold):
    top = 4 * math.sqrt((v + rho) * (math.log(threshold) + 20)) + 4 * c * (math.log(threshold) + 20)
    return brentq(lambda s: log_m(s, v, rho, c) - math.log(threshold), 0, top, xtol=1e-14, rtol=1e-14)


def k_of(lag):
    return lag if lag <= 2 else math.e * math.log(lag)


def calibrator(p):
    return 0.5 if p > 1 - 1e-6 else (1 - p + p * math.log(p)) / (p * math.log(p) ** 2)


def increments(rounds, method, lag, bound=None, v_opt=None, min_rounds=100):
    """For each (x, lo, hi): what it adds to a's sum, b's sum and V, and v_opt after it or None."""
    xs, spreads, total_v = [], [], 0
    for x, lo, hi in rounds:
        for_a, for_b, tuned = x, -x, v_opt
        if method == "range":
            v = (hi - lo) ** 2 / 4
            if v_opt is None:
                if v > 0 and len(spreads) < 5:
                    spreads.append(v)
                    if len(spreads) < 5:
                        for_a, for_b, v = lo, -hi, 0
                tuned = 1000 * np.mean(spreads) if len(spreads) == 5 else None
        elif method == "hoeffding":
            v = bound**2
        else:
            known = xs[: max(len(xs) + 1 - lag, 0)]
            v = (x - (sum(known) / len(known) if known else 0)) ** 2
        xs.append(x)
        total_v += v
        if method == "asymptotic":
            tuned = (v_opt or 1000 * total_v / len(xs)) if len(xs) >= min_rounds and total_v > 0 else None
        elif method != "range":
            tuned = v_opt or 10 * bound**2
        yield for_a, for_b, v, tuned


def average(rounds, method, lag=1, alpha=0.05, **settings):
    """The numbers after each round. `interval` gives the interval at any threshold."""
    c = 2 * settings["bound"] if method == "bernstein" else 0
    sums, best, decided, k = np.zeros(3), {"a": 0, "b": 0}, None, k_of(lag)
    for n, (*added, v_opt) in enumerate(increments(rounds, method, lag, **settings), 1):
        sums = sums + added
        rho = v_opt and rho_of(v_opt, alpha)

        def interval(threshold=2 * k / alpha, sums=sums, rho=rho, n=n):
            if not rho and method == "asymptotic":
                return None, None
            u = boundary(sums[2] / lag, rho, c, threshold) if rho else 0
            return (sums[0] - lag * u) / n, (lag * u - sums[1]) / n

        def at_margin(margin, sums=sums, rho=rho, n=n):
            return [log_m((s + n * margin) / lag, sums[2] / lag, rho, c) if rho else 0.0 for s in sums[:2]]

        row = {"rounds": n, "variance": sums[2], "interval": interval, "at_margin": at_margin, "side": None}
        for side, total in zip("ab", sums, strict=False):
            row[f"log_e_{side}"] = log_e = log_m(total / lag, sums[2] / lag, rho, c) if rho else 0.0
            best[side] = max(best[side], log_e)
            row[f"p_{side}"] = min(1, k * math.exp(-best[side]))
            if log_e > math.log(2 * k / alpha):
                row["side"], decided = side, decided or n
        yield row | {"decided": decided}


def _tracked(steps, level):
    """Adds p-values and decisions to rows that have log e-values, for methods without a factor k."""
    best, decided = {"a": 0, "b": 0}, None
    for row in steps:
        row["side"] = None
        for side in "ab":
            best[side] = max(best[side], row[f"log_e_{side}"])
            row[f"p_{side}"] = math.exp(-best[side])
            if row[f"log_e_{side}"] > level:
                row["side"], decided = side, decided or row["rounds"]
        yield row | {"decided": decided}


def _adaptive_side(x, lo, unseen, lag, stakes, v, rho):
    """log e(s), and S. `unseen` marks the rounds from before the scale was known."""
    counted = np.where(unseen | (np.arange(len(x)) > len(x) - lag), lo, x)
    if stakes is None:
        return None, counted.sum()
    stakes = stakes[:, None]
    g = np.minimum(0, lo + 0.8 / stakes)
    wealth = np.where(unseen, stakes * lo, stakes * g + np.log(1 + stakes * (counted - g))).sum(axis=1)

    def log_e(s):
        bets = logsumexp((wealth - stakes[:, 0] * s) / lag) + math.log(0.75 / 16)
        return np.logaddexp(bets, math.log(0.25) + log_m((counted.sum() - s) / lag, v / lag, rho, 0))

    return log_e, counted.sum()


def adaptive(rounds, lag=1, alpha=0.05, unit=None, v_opt=None):
    """`unit` is 1 for a score without units, the bound where there is no range, and else None."""

    def after(n):
        x, lo, hi = np.array(rounds[:n]).T
        spreads, unseen, stakes, tuned = (hi - lo) ** 2 / 4, np.zeros(n, bool), None, None
        if unit:
            stakes, tuned = 2.0 ** np.arange(10, -6, -1) / unit, v_opt or 10 * unit**2
        else:
            unseen = np.cumsum(spreads > 0) < 5
            if not unseen.all():
                scale = spreads[spreads > 0][:5].mean()
                stakes, tuned = 2.0 ** np.arange(4, -12, -1) / math.sqrt(scale), v_opt or 1000 * scale
        v, rho = spreads[~unseen].sum(), tuned and rho_of(tuned, alpha)
        sides = [_adaptive_side(*own, unseen, lag, stakes, v, rho) for own in ((x, lo), (-x, -hi))]

        def least(log_e, total, threshold):
            if not log_e:
                return total
            reach = 50 * lag * math.sqrt(v + rho) + 4 * np.abs([lo, hi]).sum()
            return brentq(lambda s: log_e(s) - math.log(threshold), -reach, reach, xtol=1e-15, rtol=1e-14)

        def interval(threshold=2 / alpha):
            return least(*sides[0], threshold) / n, -least(*sides[1], threshold) / n

        def at_margin(margin):
            return [log_e(-n * margin) if log_e else 0.0 for log_e, _ in sides]

        log_e_a, log_e_b = at_margin(0)
        functions = {"interval": interval, "at_margin": at_margin}
        return {"rounds": n, "variance": v, "log_e_a": log_e_a, "log_e_b": log_e_b} | functions

    return _tracked(map(after, range(1, len(rounds) + 1)), math.log(2 / alpha))


def long_run(rounds, lag=1, alpha=0.05, min_rounds=100, tuned_for=1000, ranged=True):
    x, lo, hi = np.array(rounds).T
    length = max(1, 4 * (lag - 1))
    z = np.array([x[i] - (x[:i].mean() if i else 0) for i in range(len(x))])
    windows = np.array([z[max(t + 1 - length, 0) : t + 1].sum() for t in range(len(x))])

    def after(n):
        v = (windows[:n] ** 2).sum() * (length + lag - 1) / length**2 * (1 + 8 * length / n)
        v += 2 * lag * ((hi[:n] - lo[:n]) ** 2).mean() * ranged
        s, rho = x[:n].sum(), rho_of(tuned_for * v / n, alpha) * (n >= max(min_rounds, 2 * length))

        def interval(threshold=2 / alpha):
            u = boundary(v, rho, 0, threshold) if rho else None
            return ((s - u) / n, (s + u) / n) if rho else (None, None)

        def at_margin(margin):
            return [log_m(own + n * margin, v, rho, 0) if rho else 0.0 for own in (s, -s)]

        log_e_a, log_e_b = at_margin(0)
        functions = {"interval": interval, "at_margin": at_margin}
        return {"rounds": n, "variance": v, "log_e_a": log_e_a, "log_e_b": log_e_b} | functions

    return _tracked(map(after, range(1, len(x) + 1)), math.log(2 / alpha))


def guarded(path, x, outcomes, method, lag, o):
    """Give each step `guarded(margin)`: both sides' log e after the guard. `outcomes` are by time."""
    if method == "long_run":
        length, streams = max(1, 4 * (lag - 1)), 1
        z = np.array([x[i] - (x[:i].mean() if i else 0) for i in range(len(x))])
        w = np.array([z[max(i + 1 - length, 0) : i + 1].sum() for i in range(len(x))])
    else:
        length = streams = lag
        w = np.array([x[i] - (x[: i + 1 - lag].mean() if i >= lag else 0) for i in range(len(x))])

    for n, step in enumerate(path, 1):
        seen = [y for time, y in outcomes.items() if time < step["time"] or not o["lasting"]]
        changes = sum(not math.isclose(*own, rel_tol=1e-9) for own in itertools.pairwise(seen))

        def after_guard(margin, n=n, step=step, changes=changes):
            found = []
            for side, sign in enumerate((1, -1)):
                s = sign * x[:n].sum() + n * margin
                against = -sign * math.sqrt(length) * (w[:n] ** 3).sum() / ((w[:n] ** 2).sum() ** 1.5 or 1)
                if s > 0 and against > 0.1:
                    t = (s / streams) / math.sqrt(step["variance"] / streams)
                    s = 2 * s / (1 + math.sqrt(1 + 8 * against * t / 3))
                log_e = step["at_margin"]((s - sign * x[:n].sum()) / n)[side]
                found.append(min(log_e, 0) if o["outcome"] and changes < 20 else log_e)
            return found

        step["guarded"] = after_guard


def _merged(streams_by_round, lag, alpha):
    """From each round's e-value of every stream and side to the reported numbers."""
    best, decided = np.ones((lag, 2)), None
    for n, streams in enumerate(streams_by_round, 1):
        best = np.maximum(best, streams)
        p = np.minimum(1, k_of(lag) / best.mean(axis=0))
        rejected = [side for side, own in zip("ab", p, strict=True) if own <= alpha / 2]
        decided = decided or (n if rejected else None)
        log_e = np.log(streams.mean(axis=0))
        yield {
            "rounds": n,
            "log_e_a": log_e[0],
            "log_e_b": log_e[1],
            "p_a": p[0],
            "p_b": p[1],
            "decided": decided,
        } | {
            "side": rejected[0] if len(rejected) == 1 else None,
            "variance": None,
            "interval": lambda threshold=None: (None, None),
        }


def periodwise(rounds, positions, method, lag, alpha=0.05, **settings):
    def streams():
        c, sums = 2 * settings["bound"] if method == "bernstein" else 0, np.zeros((lag, 3))
        for position, (*added, v_opt) in zip(
            positions, increments(rounds, method, lag, **settings), strict=True
        ):
            sums[position % lag] += added
            yield np.exp(
                [
                    [log_m(s, own[2], rho_of(v_opt / lag, alpha), c) if v_opt else 0 for s in own[:2]]
                    for own in sums
                ]
            )

    return _merged(streams(), lag, alpha)


def every_round(payoffs, positions, lag, alpha=0.05):
    """Each round's payoffs are (sides, alternatives)."""

    def streams():
        wealth = np.ones((lag, *payoffs[0].shape))
        for position, pay in zip(positions, payoffs, strict=True):
            wealth[position % lag] *= pay
            yield wealth.mean(axis=2)

    return _merged(streams(), lag, alpha)


def learnt_payoffs(gains, positions, lag):
    for gain, position in zip(gains, positions, strict=True):
        known = np.minimum(
            [own for own, at in zip(gains, positions, strict=True) if at <= position - lag], 4
        ).reshape(-1, 2)
        stake = np.clip(known.sum(axis=0) / (1 + (known**2).sum(axis=0)), 0, 0.5)
        yield (1 + stake * gain)[:, None]


LOSSES = {
    "brier": lambda p, y: (p - y) ** 2,
    "dominance": lambda p, y: (p - y) ** 2,
    "log": lambda p, y: -math.log(max(p if y else 1 - p, 1e-8)),
    "spherical": lambda p, y: 1 - (p if y else 1 - p) / math.hypot(p, 1 - p),
    "zero_one": lambda p, y: float((p >= 0.5) != y),
    "absolute": lambda f, y: abs(f - y),
    "angle": lambda f, y: min(abs(f - y + 360 * turns) for turns in range(-4, 5)),
    "pinball:0": lambda f, y: max(f - y, 0),
    "pinball:1": lambda f, y: max(y - f, 0),
    "pinball:0.9": lambda f, y: 0.9 * (y - f) if y > f else 0.1 * (f - y),
    "squared": lambda f, y: (f - y) ** 2,
    "squared:0,60": lambda f, y: (f - y) ** 2,
    "loss": lambda f, y: f,
}


def _grow(a, b, y, score, weight):
    kappa, eta = b if score == "dominance" else (a + b) / 2, weight * a + (1 - weight) * b
    if (a - b) * (eta - kappa) <= 0:
        return 1
    return eta / kappa if y else (1 - eta) / (1 - kappa)


def _pair(rows, a, b, o):
    score, loss = o["score"], LOSSES[o["score"]]
    unitless = score in ("brier", "log", "spherical", "zero_one", "dominance")
    times = sorted({row[o["time"]] for row in rows})
    rounds, used = {}, 0
    for row in rows:
        fa, fb, y = row[a], row[b], row.get(o["outcome"], 0)
        weight = row[o["weight"]] if o["weight"] else 1
        if None in (fa, fb, y) or not weight or not row.get(o["where"], True):
            continue
        ends = (0, 1) if unitless else (0, 60) if score == "squared:0,60" else (fa, fb)
        lo, hi = sorted(loss(fb, end) - loss(fa, end) for end in ends)
        x = loss(fb, y) - loss(fa, y)
        if o["hypothesis"] == "every_round" and unitless:
            bets = [_grow(p, q, y, score, w) for p, q in ((fa, fb), (fb, fa)) for w in o["alternative"]]
        else:
            bets = [x / -lo if lo < 0 else 0, -x / hi if hi > 0 else 0]
        rounds.setdefault(row[o["time"]], []).append([weight, x, lo, hi, loss(fa, y), loss(fb, y), *bets])
        used += 1
    if not rounds:
        return None
    order = sorted(rounds)
    means = np.array(
        [np.average(np.array(rounds[t])[:, 1:], axis=0, weights=np.array(rounds[t])[:, 0]) for t in order]
    )
    positions = [times.index(time) for time in order]
    lag = (
        max(1, math.ceil((rows[0][o["lag"]] if isinstance(o["lag"], str) else o["lag"]) / o["lag_step"]))
        + o["lag_offset"]
    )
    method = o["method"] or (
        "range" if score not in ("squared", "loss") else "bernstein" if o["bound"] else "asymptotic"
    )
    v_opt = o["v_opt"] or (10 if unitless and method != "asymptotic" else None)
    settings = {"bound": o["bound"] or 1, "v_opt": v_opt, "min_rounds": o["min_rounds"], "alpha": o["alpha"]}
    ranged = score not in ("squared", "loss")
    if method == "adaptive":
        given = means[:, :3] if ranged else [(x, -o["bound"], o["bound"]) for x in means[:, 0]]
        unit = (1 if unitless else None) if ranged else o["bound"]
        path = adaptive(given, lag, o["alpha"], unit, o["v_opt"])
    elif method == "long_run":
        path = long_run(means[:, :3], lag, o["alpha"], o["min_rounds"], o["tuned_for"], ranged)
    elif o["hypothesis"] == "average":
        path = average(means[:, :3], method, lag, **settings)
    elif o["hypothesis"] == "periodwise":
        path = periodwise(means[:, :3], positions, method, lag, **settings)
    else:
        payoffs = (
            means[:, 5:].reshape(len(means), 2, -1)
            if unitless
            else list(learnt_payoffs(means[:, 5:], positions, lag))
        )
        path, method = every_round(payoffs, positions, lag, o["alpha"]), "betting"
    path = [
        step | {"time": time, "advantage": means[: i + 1, 0].mean()}
        for i, (time, step) in enumerate(zip(order, path, strict=True))
    ]
    if o["hypothesis"] == "average" and (method == "asymptotic" or (method == "long_run" and not ranged)):
        known = {time: [row.get(o["outcome"]) for row in rows if row[o["time"]] == time] for time in times}
        known = {time: [y for y in own if y is not None] for time, own in known.items()}
        guarded(path, means[:, 0], {time: np.mean(own) for time, own in known.items() if own}, method, lag, o)
    last = path[-1]
    return last | {
        "model_a": a,
        "model_b": b,
        "rows": used,
        "skipped": len(rows) - used,
        "first_time": order[0],
        "last_time": order[-1],
        "loss_a": means[:, 3].mean(),
        "loss_b": means[:, 4].mean(),
        "winner": {"a": a, "b": b}.get(last["side"]),
        "first_decided": order[last["decided"] - 1] if last["decided"] else None,
        "lag": lag,
        "k": 1 if method in ("adaptive", "long_run") else k_of(lag),
        "method": method,
        "path": path,
    }


def _confirmed(claims, o):
    """Each claim is (row, side, e-value, p-value, whether it stands alone now). Returns (row, side) pairs."""
    alpha, count = o["alpha"], len(claims)
    claims = [
        (row, side, calibrator(p), p <= alpha / 2) if o["lasting"] else (row, side, e, stands)
        for row, side, e, p, stands in claims
    ]
    eligible = sorted((claim for claim in claims if o["lasting"] or claim[3]), key=lambda claim: -claim[2])
    if o["correction"] == "fdr":
        passing = [j for j, claim in enumerate(eligible, 1) if claim[2] >= count / (alpha * j)]
        found = eligible[: max(passing, default=0)]
    elif o["correction"] == "fwer":
        needed = 1 / alpha + sum(max(1 / alpha - claim[2], 0) for claim in claims)
        found = [claim for claim in eligible if claim[2] >= needed]
    else:
        found = [claim for claim in eligible if claim[3]]
    return [claim[:2] for claim in found]


def _no_worse(family, o):
    claims = []
    for row in family:
        log_e = np.minimum([step.get("guarded", step["at_margin"])(o["margin"]) for step in row["path"]], 600)
        for side, own in zip("ab", np.exp(log_e).T, strict=True):
            claims.append(
                (row, side, own[-1], min(1, row["k"] / own.max()), own[-1] > 2 * row["k"] / o["alpha"])
            )
            row[f"no_worse_{side}"] = False
    for row, side in _confirmed(claims, o):
        row[f"no_worse_{side}"] = True


def _leaders(family, sets, models, o):
    def total(model, other):
        return sum(
            row[f"loss_{own}"] * row["rounds"]
            for row in family
            for own, opponent in ("ab", "ba")
            if (row[f"model_{own}"], row[f"model_{opponent}"]) == (model, other)
        )

    def ratio(model, other):
        return total(model, other) / total(other, model) if model != other else 1

    for model in models:
        ratios = [ratio(model, other) for other in ([o["baseline"]] if o["baseline"] else models)]
        own = [row["discovery"] for row in family if model in (row["model_a"], row["model_b"])]
        kept = [row["in_set"] for row in sets if row["model"] == model]
        yield {
            "model": model,
            "groups": len(kept),
            "relative_loss": math.prod(ratios) ** (1 / len(ratios)),
            "wins": own.count(model),
            "losses": len(own) - own.count(model) - own.count(None),
            "share_in_set": np.mean(kept),
        }


def _correct(family, o):
    alpha, count, claims = o["alpha"], 2 * len(family), []
    for row, side in itertools.product(family, "ab"):
        e, p = math.exp(row[f"log_e_{side}"]), row[f"p_{side}"]
        stands = row["side"] == side
        if "guarded" in row:
            own = np.exp(np.minimum([step["guarded"](0)["ab".index(side)] for step in row["path"]], 600))
            e, p, stands = own[-1], min(1, row["k"] / own.max()), own[-1] > 2 * row["k"] / alpha
        row[f"merit_{side}"] = calibrator(p) if o["lasting"] else e
        claims.append((row, side, e, p, stands))
    found = _confirmed(claims, o)
    if o["margin"]:
        _no_worse(family, o)
    for row in family:
        row |= {"discovery": None, "adjusted_lower": None, "adjusted_upper": None}
        row["lower"], row["upper"] = row["interval"]()
    for row, side in found:
        threshold = max(count / (alpha * len(found)) * (o["correction"] != "none"), 2 * row["k"] / alpha)
        row["discovery"] = row[f"model_{side}"]
        row["adjusted_lower"], row["adjusted_upper"] = row["interval"](threshold)


def _in_set(rows, models, o):
    def beats(step_of, winner, loser, name):
        for row in rows:
            for side, other in ("ab", "ba"):
                if (row[f"model_{side}"], row[f"model_{other}"]) == (winner, loser):
                    return step_of(row)[f"{name}_{side}"]
        return None

    m, lag, level = len(models), rows[0]["lag"], 1 / o["alpha"]
    if o["hypothesis"] == "average":
        needed = math.log(rows[0]["k"] * m * (m - 1) * level)
        return {
            i: all((beats(lambda last: last, j, i, "log_e") or 0) < needed for j in models) for i in models
        }
    kept, start = dict.fromkeys(models, True), {"log_e_a": 0, "log_e_b": 0, "p_a": 1, "p_b": 1}
    for time in sorted({step["time"] for row in rows for step in row["path"]}):

        def e(j, i, time=time):
            value = beats(
                lambda pair: [start, *(s for s in pair["path"] if s["time"] <= time)][-1],
                j,
                i,
                "p" if lag > 1 else "log_e",
            )
            return 0 if value is None else calibrator(value) if lag > 1 else math.exp(value)

        against = {i: sum(e(j, i) for j in models) / (m - 1) for i in models}
        needed = level + sum(max(level - own, 0) for own in against.values())
        kept = {i: kept[i] and against[i] < needed for i in models}
    return kept


DEFAULTS = dict.fromkeys(("outcome", "weight", "where", "method", "bound", "v_opt", "baseline", "margin")) | {
    "by": [],
    "family": [],
    "lag": 1,
    "lag_step": 1,
    "lag_offset": 0,
    "score": "brier",
    "alpha": 0.05,
    "min_rounds": 100,
    "tuned_for": 1000,
    "skill": False,
    "hypothesis": "average",
    "alternative": [0.75],
    "correction": "fdr",
    "lasting": False,
    "paths": False,
}
NUMBERS = ["rounds", "advantage", "lower", "upper", "variance", "log_e_a", "log_e_b"]
COLUMNS = [
    *[
        "model_a",
        "model_b",
        "rows",
        "skipped",
        "first_time",
        "last_time",
        "loss_a",
        "loss_b",
        "p_a",
        "p_b",
        "winner",
        "first_decided",
    ],
    *NUMBERS,
]
COLUMNS += ["discovery", "adjusted_lower", "adjusted_upper", "method", "lag"]


def compare(data, **options):
    """The tables that `savi.compare` should give."""
    o, groups, results, sets = DEFAULTS | options, {}, [], []
    models = list(dict.fromkeys([*o["forecasts"], *filter(None, [o["baseline"]])]))
    pairs = (
        [(m, o["baseline"]) for m in models if m != o["baseline"]]
        if o["baseline"]
        else list(itertools.combinations(models, 2))
    )
    for row in data.iter_rows(named=True):
        groups.setdefault(tuple(row[name] for name in o["by"]), []).append(row)
    for key, rows in groups.items():
        named = dict(zip(o["by"], key, strict=True))
        own = [named | found for a, b in pairs if (found := _pair(rows, a, b, o))]
        results += own
        sets += [named | {"model": model, "in_set": kept} for model, kept in _in_set(own, models, o).items()]
    families, overall, paths, leaders = {}, [], [], []
    for row in results:
        families.setdefault(tuple(row[name] for name in o["family"]), []).append(row)
    for key, family in families.items():
        _correct(family, o)
        named = dict(zip(o["family"], key, strict=True))
        own_sets = [row for row in sets if named.items() <= row.items()]
        leaders += [named | leader for leader in _leaders(family, own_sets, models, o)]
        for a, b in pairs:
            own = [row for row in family if (row["model_a"], row["model_b"]) == (a, b)]
            summary = dict(zip(o["family"], key, strict=True)) | {
                "model_a": a,
                "model_b": b,
                "groups": len(own),
            }
            for side, model in (("a", a), ("b", b)):
                summary[f"log_e_{side}"] = math.log(np.mean([row[f"merit_{side}"] for row in own]))
                summary[f"discoveries_{side}"] = sum(row["discovery"] == model for row in own)
            overall.append(summary)
    for row in results if o["paths"] else ():
        for step in row["path"]:
            if step["rounds"] % o["paths"] == 0 or step is row["path"][-1]:
                step["lower"], step["upper"] = step["interval"]()
                key = {name: row[name] for name in (*o["by"], "model_a", "model_b")}
                paths.append(key | {o["time"]: step["time"]} | {name: step[name] for name in NUMBERS})
    columns = [*o["by"], *COLUMNS, *["no_worse_a", "no_worse_b"] * bool(o["margin"])]
    comparisons = [{name: row[name] for name in columns} for row in results]
    for row in comparisons if o["skill"] else ():
        for name, of in (("skill", "advantage"), ("skill_lower", "lower"), ("skill_upper", "upper")):
            row[name] = None if row[of] is None else row[of] / row["loss_b"]
    tables = {
        "comparisons": comparisons,
        "overall": overall,
        "model_sets": sets,
        "paths": paths,
        "leaderboard": leaders,
    }
    return {name: pl.DataFrame(rows, infer_schema_length=None) for name, rows in tables.items() if rows}
