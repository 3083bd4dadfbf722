"""Error rates and power with a control arm, subgroups and several outcomes.

`main` runs the full grids and saves them for nbs/studies/08_comparisons.ipynb, which also runs
some of the cells again.
"""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import stats

from demoexp import Scenario, analyze
from demoexp._method.core.logs import Design, Log, make_log
from demoexp._method.policies.base import Policy
from demoexp._method.policies.rollout import rollout
from demoexp._method.registry import as_policy, as_test
from demoexp._method.tests.outcomes import combine, split_alpha
from demoexp._workflow.simulation.run import prepare
from demoexp._workflow.simulation.scenario import truth_of
from demoexp.policies import SNMOSS
from studies import RESULTS

REPS, ALPHA, BLOCK = 4000, 0.05, 1000
POOLED = ("pooled-predictable", "pooled-sequential")
NAMING = ("max-log", "max-linear", "betting")
TESTS = POOLED + NAMING


class Greedy(Policy):
    """Always the arm with the best mean so far."""

    def index(self, arms, rng):
        return arms.mean


@dataclass(frozen=True)
class World:
    """A maker of logs, one for each outcome, and each arm's true lead over control and margin."""

    logs: Callable[[int, np.random.SeedSequence], list[Log]]
    lead: np.ndarray | float = 0.0


# Scenarios. Arm 0 is the control.


def normal(means=(0,) * 5, sds=1.0, **options):
    return Scenario.normal(means, sds, control=0, **options)


def binary(rates, **options):
    rates = [rates] * 5 if np.isscalar(rates) else rates
    return Scenario.bernoulli(rates, control=0, **options)


def shaped(control, treated=None, **options):
    """Four treated arms and a control, shifted to have one mean."""
    arms = [control] + [treated or control] * 4
    return Scenario.from_distributions(arms, control=0, **options).null()


def subgroups(kind, baselines, sds=None):
    """A control and two treated arms in each subgroup."""
    cells = {"labels": [0, 1, 2] * len(baselines), "group": np.arange(3 * len(baselines)) // 3}
    spread = {} if sds is None else {"sds": np.repeat(sds, 3)}
    return kind(np.repeat(baselines, 3), **spread, **cells)


def lead(scenario):
    truth = truth_of(scenario)
    return truth.hypothesis.sign * (truth.source.means - truth.baseline)


# Ways to run an experiment.


def run(scenario, policy="sn-moss", horizon=300, batch=1):
    """As `simulate` runs it: the control has a steady share."""
    plan = prepare(scenario, horizon, policy, POOLED, batch, ALPHA)
    return World(lambda reps, seed: [plan.logs(reps, seed)], lead(scenario))


def free(scenario, policy="thompson", horizon=300, batch=1):
    """The policy is not told of the control, and chases every arm's lead over a constant."""
    truth = truth_of(scenario)
    design = truth.design(horizon, ALPHA)
    sign = truth.hypothesis.sign
    blind = replace(design, control=None, threshold=sign * truth.source.means[design.control])

    def logs(reps, seed):
        rng = np.random.default_rng(seed)
        sample = truth.source.start(rng, reps)

        def draw(arm, progress):
            return sign * sample(arm, truth.variable.drift * progress)

        log = rollout(as_policy(policy), blind, draw, rng, reps=reps, batch_size=batch)
        return [replace(log, design=design)]

    return World(logs, lead(scenario))


def split(scenario, sizes, fixed=True):
    """Set sample sizes in a random order. If not `fixed`, the analysis is not told so."""
    truth = truth_of(scenario)
    design = truth.design(sum(sizes), ALPHA, fixed=fixed)
    ends = np.array([design.horizon]) if fixed else np.arange(1, design.horizon + 1)

    def logs(reps, seed):
        rng = np.random.default_rng(seed)
        arm = rng.permuted(np.tile(np.repeat(np.arange(design.k), sizes), (reps, 1)), axis=1)
        sample = truth.source.start(rng, reps)
        outcome = np.stack([sample(column, 0.0) for column in arm.T], axis=1)
        return [Log(design, arm, truth.hypothesis.sign * outcome, ends, ends)]

    return World(logs, lead(scenario))


def outside(choose, rate, k=5, horizon=600, batch=60, drift=0.0, timed=True):
    """Binary logs made without the package. If not `timed`, the batches go unrecorded."""

    def logs(reps, seed):
        rng, arm, outcome = np.random.default_rng(seed), [], []
        wins, pulls = np.zeros((2, reps, 1, k))
        for start in range(0, horizon, batch):
            arm.append(choose(wins, pulls, (reps, batch, k), rng))
            outcome.append(1.0 * (rng.random((reps, batch)) < rate + drift * start / horizon))
            pulled = arm[-1][..., None] == np.arange(k)
            pulls += pulled.sum(axis=1, keepdims=True)
            wins += (pulled * outcome[-1][..., None]).sum(axis=1, keepdims=True)
        design = {"control": np.zeros(k, dtype=int), "bounds": (0.0, 1.0)}
        size = batch if timed else 1
        return [make_log(np.hstack(arm), np.hstack(outcome), batch_size=size, **design)]

    return World(logs)


def beta_thompson(wins, pulls, shape, rng):
    return rng.beta(1 + wins, 1 + pulls - wins, shape).argmax(axis=2)


def drop_losers(wins, pulls, shape, rng):
    """Sample evenly among the arms, the control too, within a standard error of the leader."""
    rate = (wins + 1) / (pulls + 2)
    close = rate + np.sqrt(0.5 / (pulls + 1)) >= rate.max(axis=2, keepdims=True)
    return (rng.random(shape) * close).argmax(axis=2)


def several(rho, m=3, control=True, shape=lambda z: z, threshold=0.0, bounds=None, batch=1):
    """`m` outcomes made from normals with correlation `rho`. The policy sees the first."""
    controls = np.zeros(5, dtype=int) if control else None
    design = Design(np.full(5, threshold), 300, ALPHA, bounds, controls)
    root = np.linalg.cholesky(rho + (1 - rho) * np.eye(m))

    def logs(reps, seed):
        rng = np.random.default_rng(seed)
        outcomes = shape(rng.standard_normal((design.horizon, reps, m)) @ root.T)
        first = iter(outcomes[..., 0])
        log = rollout(
            as_policy("sn-moss"), design, lambda *_: next(first), rng, reps=reps, batch_size=batch
        )
        return [replace(log, outcome=outcomes[..., j].T) for j in range(m)]

    return World(logs)


def below(rate):
    return lambda z: 1.0 * (z < stats.norm.ppf(rate))


NOISY_CONTROL, QUIET_CONTROL = normal(sds=[3, 1, 1, 1, 1]), normal(sds=[1, 3, 3, 3, 3])
COSTS, SMALL = shaped(stats.lognorm(1), alternative="less"), SNMOSS(control_share=0.1)
SKEWED_CONTROL = shaped(stats.expon(scale=3), stats.norm())
PAIR, GROUPS = normal([0, 0]), subgroups(normal, [0, 5, -20], sds=[1, 3, 0.5])

# No arm beats its control in any of these.
NULLS = {
    "policies": {
        "default": run(normal()),
        "UCB": run(normal(), "ucb"),
        "Thompson": run(normal(), "thompson"),
        "greedy": run(normal(), Greedy()),
        "20 arms": run(normal([0] * 21), horizon=400),
        "one treatment, 100 units": run(PAIR, horizon=100),
    },
    "unequal variances": {
        "noisy control": run(NOISY_CONTROL),
        "quiet control": run(QUIET_CONTROL),
        "sds 0.2 to 5, Thompson": run(normal(sds=[1, 0.2, 0.5, 2, 5]), "thompson"),
    },
    "binary": {
        "rate 0.05": run(binary(0.05), horizon=600),
        "rate 0.5": run(binary(0.5)),
        "rate 0.9": run(binary(0.9)),
        "rate 0.9, greedy": run(binary(0.9), Greedy()),
    },
    "skew": {
        "log-normal": run(shaped(stats.lognorm(1))),
        "log-normal costs": run(COSTS),
        "only the control skewed": run(shaped(stats.expon(), stats.norm())),
        "only treated costs skewed": run(shaped(stats.norm(), stats.expon(), alternative="less")),
    },
    "control of 10%": {
        "normal": run(normal(), SMALL),
        "noisy control": run(NOISY_CONTROL, SMALL),
        "rate 0.05": run(binary(0.05), SMALL, 600),
        "rate 0.9": run(binary(0.9), SMALL),
        "noisy, skewed control": run(SKEWED_CONTROL, SMALL),
    },
    "margins": {
        "normal, 0.5": run(normal(threshold=0.5).null()),
        "0.15 against 0.05": run(binary(0.05, threshold=0.1).null()),
        "0.85 against 0.95": run(binary(0.95, threshold=-0.1).null()),
        "0.97 against 0.87": run(binary(0.87, threshold=0.1).null()),
    },
    "subgroups": {
        "baselines and sds differ": run(GROUPS),
        "rates 0.05, 0.5, 0.9": run(subgroups(binary, [0.05, 0.5, 0.9])),
        "8 subgroups, greedy": run(subgroups(normal, np.arange(8)), Greedy()),
        "batches of 30, drift": run(GROUPS.with_drift(3), batch=30),
    },
    "batches": {
        "of 3, noisy control": run(NOISY_CONTROL, horizon=210, batch=3),
        "of 5, drift": run(normal().with_drift(3), batch=5),
        "of 10, noisy control of 10%": run(NOISY_CONTROL, SMALL, batch=10),
        "of 10, rate 0.05": run(binary(0.05), horizon=600, batch=10),
        "of 20, log-normal costs": run(COSTS, batch=20),
        "of 100": run(normal(), batch=100),
        "of 100, drift, greedy": run(normal().with_drift(-3), Greedy(), batch=100),
        "of 50, rate 0.1 to 0.9": run(binary(0.1).with_drift(0.8), batch=50),
    },
    "control sampled adaptively": {
        "Thompson": free(normal()),
        "Thompson, one treatment": free(PAIR),
        "UCB": free(normal(), "ucb"),
        "UCB, one treatment": free(PAIR, "ucb"),
        "greedy": free(normal(), Greedy()),
        "default, one treatment": free(PAIR, "sn-moss"),
        "Thompson, noisy control": free(NOISY_CONTROL),
        "Thompson, quiet control": free(QUIET_CONTROL),
        "default, log-normal costs": free(COSTS, "sn-moss"),
        "batches of 5": free(PAIR, batch=5),
        "batches of 30, drift": free(normal().with_drift(3), batch=30),
        "batches of 30, noisy control": free(NOISY_CONTROL, batch=30),
    },
    "made outside the package": {
        "Beta-Thompson, 0.5": outside(beta_thompson, 0.5, horizon=300, batch=1),
        "Beta-Thompson, 0.05, waves": outside(beta_thompson, 0.05),
        "Beta-Thompson, 0.85, waves": outside(beta_thompson, 0.85),
        "Beta-Thompson, drift, waves": outside(beta_thompson, 0.2, drift=0.5),
        "losers dropped, waves": outside(drop_losers, 0.5),
        "losers dropped, waves unrecorded": outside(drop_losers, 0.5, timed=False),
        "even split, not declared": split(normal(), [60] * 5, fixed=False),
    },
    "fixed designs": {
        "normal": split(normal(), [60] * 5),
        "10 units an arm": split(normal(), [10] * 5),
        "noisy control of 15": split(NOISY_CONTROL, [15] + [70] * 4),
        "noisy, skewed control of 30": split(SKEWED_CONTROL, [30] + [70] * 4),
        "quiet control of 200": split(QUIET_CONTROL, [200] + [25] * 4),
        "rate 0.05": split(binary(0.05), [120] * 5),
        "rate 0.9, control of 200": split(binary(0.9), [200] + [25] * 4),
        "log-normal costs": split(COSTS, [60] * 5),
        "0.97 against 0.87": split(binary(0.87, threshold=0.1).null(), [60] * 5),
        "subgroups": split(GROUPS, [35] * 9),
    },
    "several outcomes": {
        "control, correlation 0": several(0.0),
        "control, correlation 0.9": several(0.9),
        "control, correlation -0.8": several(-0.8, m=2),
        "control, rate 0.1, batches": several(0.6, shape=below(0.1), bounds=(0, 1), batch=30),
        "threshold, correlation 0": several(0.0, control=False),
        "threshold, correlation 0.9": several(0.9, control=False),
        "threshold, rate 0.3": several(0.6, 3, False, below(0.3), 0.3, (0, 1)),
    },
    # The methods were adjusted while looking at the cells above, and never at these.
    "held out": {
        "heavy tails, Murphy": run(shaped(stats.t(3)), "murphy", 200),
        "bounded, margin -0.1": run(shaped(stats.beta(4, 1), threshold=-0.1), horizon=200),
        "noisy control, batches of 2": run(NOISY_CONTROL, "ucb-v", 100, batch=2),
        "skewed control, batches of 15": run(SKEWED_CONTROL, batch=15),
        "rate 0.02, batches of 200": run(binary([0.02] * 3), horizon=800, batch=200),
        "subgroups, Thompson with controls": free(subgroups(normal, [0, 4]), horizon=200),
        "Beta-Thompson, 3 arms, 0.7": outside(beta_thompson, 0.7, k=3, horizon=400, batch=20),
        "fixed, uneven, sds 1 to 4": split(normal([0] * 3, [2, 4, 1]), [40, 20, 140]),
    },
}

# The cells whose results led to a change in the weights, the variance or the discount.
TUNED_ON = {
    "control of 10%": ["noisy control", "noisy, skewed control"],
    "batches": ["of 3, noisy control", "of 10, noisy control of 10%", "of 10, rate 0.05"],
    "control sampled adaptively": list(NULLS["control sampled adaptively"]),
    "fixed designs": ["noisy control of 15", "noisy, skewed control of 30"],
}

# Some arms win. Naming any of the others is an error, and so is a bound above the truth.
MIXED = {
    "two winners of four": run(normal([0, 0.5, 0.3, 0, 0]), "ucb", batch=50),
    "noisy control": run(normal([0, 1.5, 0, 0, 0], [3, 1, 1, 1, 1]), "round-robin", batch=50),
    "rates 0.05 to 0.3": run(binary([0.05, 0.3, 0.15, 0.05, 0.05]), batch=50),
    "rates 0.8 to 0.97, no batches": run(binary([0.8, 0.97, 0.8]), "ucb", horizon=200),
    "Thompson with the control": free(normal([0, 0.3, 0]), batch=50),
    "fixed, normal": split(normal([0, 0.5, 0.3, 0, 0]), [60] * 5),
    "fixed, rates 0.05 to 0.3": split(binary([0.05, 0.3, 0.15, 0.05, 0.05]), [60] * 5),
    "fixed, rates 0.8 to 0.97": split(binary([0.8, 0.97, 0.9, 0.8, 0.8]), [60] * 5),
}

# Fixed designs in which treatments work: the scenario and the arms' sizes.
FIXED = {
    "one good arm": (normal([0, 0.5, 0, 0, 0]), [60] * 5),
    "four good arms": (normal([0] + [0.3] * 4), [60] * 5),
    "10 units an arm": (normal([0] + [0.9] * 4), [10] * 5),
    "control of 15": (normal([0] + [0.6] * 4), [15] + [70] * 4),
    "noisy control": (NOISY_CONTROL.with_means([0] + [0.9] * 4), [60] * 5),
    "quiet control": (QUIET_CONTROL.with_means([0] + [0.5] * 4), [60] * 5),
    "rates 0.05 and 0.11": (binary([0.05] + [0.11] * 4), [120] * 5),
    "log-normal": (shaped(stats.lognorm(1)).with_means([1.65] + [2.3] * 4), [60] * 5),
}

# One good arm of eight, and 360 units spent in different ways.
NEEDLE = binary([0.3, 0.55] + [0.3] * 7)
SPENDING = {
    "even split, fixed": lambda scenario: split(scenario, [40] * 9),
    "default policy": lambda scenario: run(scenario, horizon=360),
    "default policy, 6 batches": lambda scenario: run(scenario, horizon=360, batch=60),
    "Thompson with the control": lambda scenario: free(scenario, horizon=360),
}


# Measuring.


def pieces(world, name, reps, seed):
    """The logs of `reps` experiments, a few at a time. Each `name` has its own random numbers."""
    for start in range(0, reps, BLOCK):
        entropy = np.random.SeedSequence([seed, zlib.crc32(name.encode()), start])
        logs = world.logs(min(BLOCK, reps - start), entropy)
        for rows in np.array_split(np.arange(logs[0].reps), -(-logs[0].reps // 100)):
            yield split_alpha([replace(x, arm=x.arm[rows], outcome=x.outcome[rows]) for x in logs])


def evidence(test, logs):
    return combine([as_test(test).evaluate(log) for log in logs], ALPHA)


def usable(tests, log):
    """Betting needs bounds, and in a fixed design the two max tests are one."""
    skip = {"betting": log.design.bounds is None, "max-linear": log.design.fixed}
    return [test for test in tests if not skip.get(test)]


def rates(events, **labels):
    """A table of the share of replications in which each event happened."""
    shares = pd.concat(map(pd.DataFrame, events)).agg(["mean", "count"]).T
    rate, reps = shares["mean"], shares["count"].astype(int)
    table = pd.DataFrame({"rate": rate, "se": np.sqrt(rate * (1 - rate) / reps), "reps": reps})
    return table.rename_axis("test").reset_index().assign(**labels)[[*labels, "test", *table]]


def rejections(world, name, reps=REPS, seed=0, tests=TESTS):
    for logs in pieces(world, name, reps, seed):
        yield {test: evidence(test, logs).pvalue <= ALPHA for test in usable(tests, logs[0])}


def false_positives(family, cell, reps=REPS, seed=0):
    found = rejections(NULLS[family][cell], family + cell, reps, seed)
    return rates(found, family=family, cell=cell)


def naming_errors(cell, reps=REPS, seed=0):
    world, events = MIXED[cell], {"winner named": [], "loser named": [], "bound too high": []}
    for [log] in pieces(world, cell, reps, seed):
        tests, wins = usable(NAMING, log), world.lead > 1e-12
        named = {test: evidence(test, [log]).arm_pvalues <= ALPHA for test in tests}
        missed = {test: as_test(test).lower_bounds(log) > world.lead for test in tests}
        for event, found, arms in zip(
            events, (named, named, missed), (wins, ~wins, log.design.treated), strict=True
        ):
            events[event].append({test: found[test][:, arms].any(axis=1) for test in tests})
    return pd.concat(rates(found, cell=cell, event=event) for event, found in events.items())


def classical(world, name, sizes, reps, seed):
    """SciPy's tests on the same logs. Dunnett's is slow, so it gives its critical value once."""
    cuts, sizes, critical = np.cumsum(sizes)[:-1], np.array(sizes), None
    for [log] in pieces(world, name, reps, seed):
        x = np.take_along_axis(log.outcome, log.arm.argsort(axis=1), axis=1)
        control, *treated = arms = np.split(x, cuts, axis=1)
        variance = sum(arm.var(axis=1) * arm.shape[1] for arm in arms) / (sizes - 1).sum()
        error = np.sqrt(np.outer(variance, 1 / sizes[1:] + 1 / sizes[0]))
        gains = np.transpose([arm.mean(axis=1) - control.mean(axis=1) for arm in treated])
        if critical is None:
            first = [arm[0] for arm in treated]
            found = stats.dunnett(*first, control=control[0], alternative="greater", random_state=0)
            np.testing.assert_allclose(found.statistic, gains[0] / error[0], atol=1e-9)
            critical = (gains[0, 0] - found.confidence_interval(1 - ALPHA).low[0]) / error[0, 0]
        welch = stats.ttest_ind(
            np.hstack(treated), control, axis=1, equal_var=False, alternative="greater"
        )
        yield {"Dunnett": (gains / error).max(axis=1) > critical, "Welch": welch.pvalue <= ALPHA}


def fixed_power(cell, reps=REPS, seed=0):
    (scenario, sizes), tables = FIXED[cell], []
    for truth, version in (("effect", scenario), ("null", scenario.null())):
        name, labels = cell + truth, {"cell": cell, "truth": truth}
        for design in ("fixed", "adaptive"):
            world = split(version, sizes, fixed=design == "fixed")
            found = rejections(world, name, reps, seed, ("pooled-predictable", "max-log"))
            tables.append(rates(found, **labels, design=design))
        tables.append(rates(classical(world, name, sizes, reps, seed), **labels, design="scipy"))
    return pd.concat(tables)


def adaptive_power(cell, reps=REPS, seed=0):
    tests, tables = ("pooled-predictable", "max-log", "betting"), []
    for truth, version in (("effect", NEEDLE), ("null", NEEDLE.null())):
        found = rejections(SPENDING[cell](version), cell + truth, reps, seed, tests)
        tables.append(rates(found, cell=cell, truth=truth))
    return pd.concat(tables)


def through_analyze(logs, test, replication=0):
    """One replication, written out as a user's table and passed to `analyze`."""
    log, outcomes = logs[0], {f"y{j}": each.outcome[replication] for j, each in enumerate(logs)}
    design, arm, options = log.design, log.arm[replication], {}
    table = pd.DataFrame({"arm": arm, "wave": log.batch, **outcomes})
    if design.control is not None:
        table = table.assign(arm=arm - design.control[arm], group=design.control[arm])
        options |= {"control": 0, "group": "group" if design.control.any() else None}
    if design.fixed:
        options["design"] = "fixed"
    elif len(log.ends) < log.rounds:
        options["time"] = "wave"
    threshold = design.threshold[-1]
    return analyze(table, outcome=list(outcomes), threshold=threshold, test=test, **options)


def main():
    """Run every grid and save it."""
    RESULTS.mkdir(exist_ok=True)
    grids = {
        "false_positives": (false_positives(f, cell) for f in NULLS for cell in NULLS[f]),
        "naming": map(naming_errors, MIXED),
        "fixed_power": map(fixed_power, FIXED),
        "adaptive_power": map(adaptive_power, SPENDING),
    }
    for name, tables in grids.items():
        table = pd.concat(tables)
        table.to_csv(RESULTS / f"comparisons_{name}.csv", index=False, float_format="%.5f")


if __name__ == "__main__":
    main()
