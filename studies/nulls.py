"""Named nulls whose arms have equal means and different shapes, shared by the studies.

A test that is right when all arms have one shape can be far off when they differ, above all on
money that is mostly zero. `NULLS` maps each name to a `Null`, and `Null.scenario` gives a scenario
with any number of arms.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import stats

import demoexp as dx


@dataclass(frozen=True)
class Spending:
    """An outcome that is `base`, plus normal `noise`, plus an `amount` with the chance `rate`."""

    rate: float
    amount: Any
    noise: float = 0.0
    base: float = 0.0

    def mean(self) -> float:
        return float(self.base + self.rate * self.amount.mean())

    def std(self) -> float:
        square = self.rate * (self.amount.var() + (1 - self.rate) * self.amount.mean() ** 2)
        return float(np.sqrt(square + self.noise**2))

    def support(self) -> tuple[float, float]:
        return -np.inf if self.noise else self.base, np.inf

    def rvs(self, size: int, random_state: np.random.Generator) -> np.ndarray:
        outcome = np.full(size, self.base)
        if self.noise:
            outcome += random_state.normal(0, self.noise, size)
        buys = random_state.random(size) < self.rate
        outcome[buys] += self.amount.rvs(size=buys.sum(), random_state=random_state)
        return outcome


def prices(*values: float, chances: tuple[float, ...] = (1.0,)) -> Any:
    """An amount from a price list."""
    return stats.rv_discrete(values=(values, chances))


def log_normal(mean: float, log_sd: float) -> Any:
    """A log-normal amount with this mean."""
    return stats.lognorm(log_sd, scale=mean * np.exp(-(log_sd**2) / 2))


@dataclass(frozen=True)
class Null:
    """Arms of one law, against a control of another or against their own mean as a threshold."""

    arm: Any
    control: Any = None
    alternative: str = "greater"
    bounds: tuple[float | None, float | None] | None = None
    tuned: bool = False  # whether a constant or a warning was chosen on it
    heavy: bool = False  # whether its tail is beyond what is promised without a warning

    def scenario(self, arms: int = 1) -> dx.Scenario:
        """The null with this many arms on trial. The control, if any, is arm 0."""
        asked: dict[str, Any] = {"alternative": self.alternative, "bounds": self.bounds}
        if self.control is None:
            laws = [self.arm] * arms
            return dx.Scenario.from_distributions(laws, threshold=self.arm.mean(), **asked)
        return dx.Scenario.from_distributions(
            [self.control, *[self.arm] * arms], control=0, **asked
        )


def _pair(name: str, rare: Any, common: Any, **more: Any) -> dict[str, Null]:
    """Revenue whose control has the rare large values, and costs whose arms have them."""
    return {
        f"revenue, {name}": Null(common, rare, **more),
        f"costs, {name}": Null(rare, common, "less", **more),
    }


def _money(log_sd: float, rates: tuple[float, float] = (0.03, 0.15), **more: float) -> list[Any]:
    """Two laws with the mean 3, whose purchases come at these rates."""
    return [Spending(rate, log_normal(3 / rate, log_sd), **more) for rate in rates]


_RARE_LIST = Spending(0.03, prices(50, 200, chances=(2 / 3, 1 / 3)))
_COMMON_LIST = Spending(0.15, prices(10, 30, chances=(0.5, 0.5)))
_CAPPED = [
    stats.rv_discrete(values=([0, 50, 200], [0.97, 0.02, 0.01])),
    stats.rv_discrete(values=([0, 10, 30], [0.85, 0.075, 0.075])),
]

_WITH_CONTROL = {
    **_pair("price lists", _RARE_LIST, _COMMON_LIST, bounds=(0, None), tuned=True),
    **_pair("one price", Spending(0.03, prices(100)), Spending(0.15, prices(20)), tuned=True),
    **_pair("log-sd 1", *_money(1.0), tuned=True),
    **_pair("log-sd 1, 1% against 10%", *_money(1.0, (0.01, 0.1)), tuned=True),
    **_pair("noisy spike", *_money(0.5, noise=0.1), tuned=True),
    **_pair("log-sd 0.5", *_money(0.5), bounds=(0, None)),
    **_pair("log-sd 1, 10% against 40%", *_money(1.0, (0.1, 0.4))),
    **_pair(
        "one price, 2% against 40%",
        Spending(0.02, prices(200)),
        Spending(0.4, prices(10)),
        tuned=True,
    ),
    **_pair("base fee", *_money(0.75, base=20.0, noise=1.0)),
    **_pair("declared cap", *_CAPPED, bounds=(0, 200)),
    **_pair("counts", stats.nbinom(0.05, 0.05 / 0.35), stats.poisson(0.3), tuned=True),
    **_pair("log-normal against normal", log_normal(3, 1), stats.norm(3, 1), tuned=True),
    **_pair("log-sd 0.8, 2% against 8%", *_money(0.8, (0.02, 0.08))),
    **_pair("log-sd 1.5", *_money(1.5), tuned=True, heavy=True),
    **_pair("log-sd 2", *_money(2.0), heavy=True),
    "revenue, one shape": Null(*_money(1.0, (0.05, 0.05))),
    "normal, noisy control": Null(stats.norm(0, 1), stats.norm(0, 3)),
    "normal, quiet control": Null(stats.norm(0, 1), stats.norm(0, 0.3)),
    "conversions": Null(stats.bernoulli(0.03), stats.bernoulli(0.03), bounds=(0, 1)),
}
_WITH_THRESHOLD = {
    f"{name}, threshold": replace(_WITH_CONTROL[name], control=None, tuned=True)
    for name in (
        "revenue, log-sd 1",
        "costs, price lists",
        "costs, one price",
        "costs, log-sd 1",
        "costs, noisy spike",
        "costs, base fee",
        "costs, declared cap",
        "costs, counts",
        "costs, log-sd 1.5",
        "costs, log-sd 2",
    )
}
NULLS = _WITH_CONTROL | _WITH_THRESHOLD
