"""Clusters, covariates and strata: error rates, savings, and checks on two real trials."""

import zlib
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from causaldata import thornton_hiv
from scipy import special

import demoexp as dx
from demoexp._method.adjustment.covariates import Regression, adjust
from demoexp._method.core.logs import Design, Log, make_log
from demoexp._method.policies.adjusted import adjusted, gains_from_covariates
from demoexp._method.policies.rollout import rollout
from demoexp._method.registry import as_policy, as_test
from demoexp._workflow.design.facts import as_names
from demoexp._workflow.design.hypothesis import arm_index, make_hypothesis
from demoexp._workflow.reading.table import Table
from demoexp._workflow.records.columns import Columns
from demoexp._workflow.records.records import Records, with_design
from demoexp._workflow.records.units import count_units
from demoexp._workflow.records.units import make_log as log_of
from studies import RESULTS

TESTS = ["pooled-predictable", "pooled-sequential", "winner"]
ALPHA = 0.05


def _generator(*key: object) -> np.random.Generator:
    return np.random.default_rng(zlib.crc32(repr(key).encode()))


def _rates(log: Log) -> dict[str, float]:
    return {test: float((as_test(test).evaluate(log).pvalue <= ALPHA).mean()) for test in TESTS}


class Clusters(NamedTuple):
    """A trial of clusters in which no arm does anything."""

    clusters: int
    design: str  # fixed, fixed in strata, fixed with a baseline, adaptive, adaptive with a baseline
    arms: str  # control and 1, control and 3, threshold and 2
    sizes: str  # a key of SIZES
    outcome: str  # normal, binary, skewed


# The sd of the log of a village's size, and its correlation with the village's luck.
SIZES = {
    "equal": (0.0, 0.0),
    "uneven": (0.5, 0.0),
    "very uneven": (1.0, 0.0),
    "tied to the outcome": (0.5, -0.6),
    "large ones do better": (0.5, 0.6),
    "very uneven and tied": (1.0, -0.6),
}


def _villages(cell: Clusters, shape: tuple[int, int], rng: np.random.Generator) -> tuple[Any, ...]:
    """The villages' sizes, their means, a baseline, and the mean over all people."""
    luck, (spread, tie) = rng.normal(size=shape), SIZES[cell.sizes]
    size = np.ceil(
        25 * np.exp(spread * (tie * luck + np.sqrt(1 - tie**2) * rng.normal(size=shape)))
    )
    if cell.outcome == "binary":
        expected = special.expit(-1.5 + 0.7 * luck)
        means = rng.binomial(size.astype(int), expected) / size
    else:
        expected = 0.4 * luck if cell.outcome == "normal" else np.exp(0.5 * luck)
        means = expected + rng.normal(size=shape) / np.sqrt(size)
    return size, means, luck + 0.7 * rng.normal(size=shape), np.average(expected, weights=size)


def false_positives(cell: Clusters, reps: int) -> dict[str, Any]:
    """Each test's rejection rate, with villages dealt evenly to the arms in a random order."""
    rng, shape = _generator(*cell), (reps, cell.clusters)
    size, means, baseline, truth = _villages(cell, shape, rng)
    k = int(cell.arms[-1]) + cell.arms.startswith("control")
    order, stratum = rng.random(shape), None
    if "strata" in cell.design:  # two villages of each arm in a stratum, and the strata differ
        stratum = np.arange(cell.clusters) // (2 * k)
        order, means = order + stratum, means + rng.normal(size=(reps, stratum[-1] + 1))[:, stratum]
    arm, fixed = order.argsort(axis=1).argsort(axis=1) % k, cell.design.startswith("fixed")
    compared = cell.arms.startswith("control")
    question = {"control": np.zeros(k, dtype=int)} if compared else {"threshold": truth}
    log = make_log(arm, means, fixed=fixed, batch_size=cell.clusters if fixed else 1, **question)
    covariates = baseline[..., None] if "baseline" in cell.design else None
    log = adjust(replace(log, stratum=stratum), size, covariates)
    return cell._asdict() | {"reps": reps} | _rates(log)


def cluster_cells() -> Iterator[Clusters]:
    """The grid of clustered trials."""
    designs = [
        "fixed",
        "fixed in strata",
        "fixed with a baseline",
        "adaptive",
        "adaptive with a baseline",
    ]
    arms = ["control and 1", "control and 3", "threshold and 2"]
    kinds = [(sizes, "normal") for sizes in SIZES] + [("uneven", "binary"), ("uneven", "skewed")]
    for clusters, design, question, kind in product((16, 30, 60), designs, arms, kinds):
        if question.startswith("control") or design in ("fixed", "adaptive"):
            yield Clusters(clusters, design, question, *kind)


class Trial(NamedTuple):
    """A control and three arms with normal outcomes, and how it is run."""

    design: str  # fixed, even shares, unit by unit, ten waves
    test: str
    times: int = 1  # the units are multiplied by this, and the effects divided by its root


EFFECTS = np.array([0, 0.42, 0.15, 0.15])
UNITS, FEWER = 400, 220  # without the baseline, and with it
COVARIATES = {"none": [], "ten useless": range(1, 11), "baseline": [0], "both": range(11)}


def _experiments(trial: Trial, units: int, effects: Any, columns: list[int], reps: int) -> Log:
    """Adjusted logs, given some of eleven covariates, of which the first explains half."""
    seed, fixed = _generator(trial.design, trial.test, units, effects), trial.design == "fixed"
    world, choices = seed.spawn(2)
    design = Design(np.zeros(4), units, ALPHA, control=np.zeros(4, dtype=int), fixed=fixed)
    name = "randomized" if trial.test == "winner" else "sn-moss"
    policy = as_policy("uniform" if trial.design == "even shares" else name)
    batch_size = {"fixed": units, "ten waves": units // 10}.get(trial.design, 1)
    regression, drawn = Regression.empty(reps, design.k, len(columns) + 1), []

    def draw(arm: Any, _: float) -> Any:
        wave = arm.reshape(reps, -1)
        noise, covariates = world.normal(size=wave.shape), world.normal(size=(*wave.shape, 11))
        covariates[..., 0] += noise
        drawn.append(covariates[..., columns])
        regression.add(np.dstack([drawn[-1], noise]), wave, np.ones(wave.shape[1]))
        return effects[arm] + noise.reshape(arm.shape)

    gains = columns and gains_from_covariates(policy, design)
    view = partial(adjusted, regression=regression) if gains else None
    log = rollout(policy, design, draw, choices, reps=reps, batch_size=batch_size, view=view)
    return adjust(log, None, np.hstack(drawn) if columns else None)


def _rejections(trial: Trial, units: int, effects: Any, names: list[str], reps: int) -> list[float]:
    logs = (_experiments(trial, units, effects, [*COVARIATES[x]], reps) for x in names)
    return [float((as_test(trial.test).evaluate(x).pvalue <= ALPHA).mean()) for x in logs]


def savings(trial: Trial, reps: int) -> pd.DataFrame:
    """Power and false positives with each set of covariates, and the units for equal power."""
    rows = []
    for units, names in ((UNITS, ["none", "ten useless"]), (FEWER, ["baseline", "both"])):
        units, effects = units * trial.times, EFFECTS / np.sqrt(trial.times)
        power, null = (_rejections(trial, units, x * effects, names, reps) for x in (1, 0))
        rows += zip(names, [units] * 2, power, null, strict=True)
    table = pd.DataFrame(rows, columns=["covariates", "units", "power", "false positives"])
    # The mean of a z statistic grows with the root of the units. The powers are close, so the
    # critical value that is assumed here hardly matters.
    drift = special.ndtri(table["power"]) - special.ndtri(ALPHA / 2)
    table["units needed"] = table["units"] / table["units"][0] * (drift[0] / drift) ** 2
    return table.assign(**trial._asdict(), reps=reps)


def thornton() -> pd.DataFrame:
    """The people of Thornton's trial who have an outcome and a village."""
    people = thornton_hiv.load_pandas().data.dropna(subset=["got", "any", "villnum"])
    return people.astype(float).reset_index(drop=True)


def by_village(
    people: pd.DataFrame, rng: np.random.Generator, villages: int | None = None
) -> pd.DataFrame:
    """Some villages, or all, with a placebo dealt to half of them."""
    chosen = rng.permutation(people["villnum"].unique())[:villages]
    people = people[people["villnum"].isin(chosen)]
    return people.assign(arm=people["villnum"].isin(chosen[::2]).astype(int))


def hillstrom() -> pd.DataFrame | None:
    """Hillstrom's customers, if the file is at hand. It is not ours to distribute."""
    path = RESULTS.parents[2] / "shared" / "data" / "hillstrom_email.csv"
    return pd.read_csv(path) if path.exists() else None


HISTORY = ["recency", "history", "mens", "womens", "newbie", "zip_code", "channel"]


def beside_statsmodels(log: pd.DataFrame, outcome: str, **design: Any) -> dict[str, float]:
    """The effect of arm 1 over arm 0 and its standard error, by us and by least squares."""
    terms = ["arm", *design.get("covariates", [])]
    terms += [f"C({design['strata']})"] if "strata" in design else []
    errors: dict[str, Any] = {"cov_type": "HC2"}
    if "cluster" in design:
        errors = {"cov_type": "cluster", "cov_kwds": {"groups": log[design["cluster"]]}}
    fit = smf.ols(f"{outcome} ~ {' + '.join(terms)}", log).fit(**errors)
    ours = dx.analyze(log, outcome=outcome, control=0, design="fixed", **design).arms.loc[1]
    return {
        "effect": ours["effect"],
        "statsmodels effect": fit.params["arm"],
        "se": (ours["estimate"] - ours["lower_bound"]) / special.ndtri(1 - ALPHA),
        "statsmodels se": fit.bse["arm"],
    }


def comparisons() -> Iterator[tuple[str, pd.DataFrame, str, dict[str, Any]]]:
    """The real analyses to compare: a name, the log, the outcome and the design."""
    people = thornton().dropna(subset=["age", "hiv2004"])
    offers, baseline = people.assign(arm=people["any"].astype(int)), ["age", "distvct", "hiv2004"]
    yield "Thornton, covariates", offers, "got", {"covariates": baseline}
    yield "Thornton, villages as strata", offers, "got", {"strata": "villnum"}
    # Offers were made to people. For a trial of villages, keep each village's people of one arm.
    dealt = by_village(people, _generator("villages"))
    villages = dealt[dealt["arm"] == dealt["any"]]
    yield "Thornton, villages as clusters", villages, "got", {"cluster": "villnum"}
    yield (
        "the same with covariates",
        villages,
        "got",
        {"cluster": "villnum", "covariates": baseline},
    )
    if (customers := hillstrom()) is not None:
        customers = customers[customers["segment"] != "Womens E-Mail"]
        customers = customers.assign(arm=(customers["segment"] == "Mens E-Mail").astype(int))
        for outcome in ("visit", "spend"):
            yield f"Hillstrom {outcome}, covariates", customers, outcome, {"covariates": HISTORY}
        yield "Hillstrom visit, strata", customers, "visit", {"strata": "history_segment"}


def _uneven_shares(customers: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """2,000 customers, of whom the recent ones, who visit more, mostly get the placebo."""
    some = customers.sample(2000, random_state=rng)
    recent = some["recency"] <= 4
    return some.assign(
        recent=recent, arm=(rng.random(2000) < np.where(recent, 0.8, 0.2)).astype(int)
    )


def placebos(reps: int) -> Iterator[dict[str, Any]]:
    """How often `analyze` finds an effect of a placebo, with and without the design's argument."""
    people, customers = thornton(), hillstrom()
    villages = {"nothing": {}, "cluster": {"cluster": "villnum"}}
    villages["cluster, covariates"] = {"cluster": "villnum", "covariates": ["age", "distvct"]}
    cases = [
        (
            f"Thornton, {count} villages",
            "got",
            villages,
            partial(by_village, people, villages=count),
        )
        for count in (30, people["villnum"].nunique())
    ]
    if customers is not None:
        strata = {"nothing": {}, "strata": {"strata": "recent"}}
        strata["strata, covariates"] = {"strata": "recent", "covariates": HISTORY}
        untreated = customers[customers["segment"] == "No E-Mail"]
        cases.append(
            ("Hillstrom, uneven shares", "visit", strata, partial(_uneven_shares, untreated))
        )
    for name, outcome, designs, deal in cases:
        for given, design in designs.items():
            rng = _generator(name)
            rate = np.mean([_pvalue(deal(rng), outcome, design) <= ALPHA for _ in range(reps)])
            yield {"placebo": name, "given": given, "reps": reps, "false positives": rate}


def _pvalue(log: pd.DataFrame, outcome: str, design: dict[str, Any]) -> float:
    """The p-value of `analyze` for a fixed design, without the time that the rest of it takes."""
    hypothesis = make_hypothesis(arm_index([0, 1]), control=0)
    columns = Columns(**{role: as_names(names) for role, names in design.items()})
    outcomes = {outcome: log[outcome].to_numpy(float)}
    records = Records(hypothesis.arms, log["arm"].to_numpy(), outcomes, columns=columns)
    records = with_design(records, Table(log.reset_index(drop=True)))
    planned = hypothesis.design(count_units(records), ALPHA, fixed=True)
    return float(as_test("winner").evaluate(log_of(records, planned)).pvalue[0])


def main() -> None:
    """Run every part, and save it."""
    trials = [Trial("fixed", test) for test in TESTS if test != "pooled-sequential"]
    trials += [
        Trial(*each) for each in product(("even shares", "unit by unit", "ten waves"), TESTS)
    ]
    trials += [Trial(design, "winner", times=2) for design in ("even shares", "ten waves")]
    tables = {
        "clusters": pd.DataFrame(false_positives(cell, 4000) for cell in cluster_cells()),
        "covariates": pd.concat(savings(trial, 3000) for trial in trials),
        "statsmodels": pd.DataFrame(
            {"analysis": name} | beside_statsmodels(log, outcome, **design)
            for name, log, outcome, design in comparisons()
        ),
        "placebos": pd.DataFrame(placebos(1000)),
    }
    for name, table in tables.items():
        table.to_csv(RESULTS / f"designs_{name}.csv", index=False, float_format="%.5g")
