"""Placebo experiments: every arm resamples the customers who got no e-mail in Hillstrom's trial."""

import pandas as pd
import pytest

import demoexp as dx

LIMITS = {
    "winner": 0.065,
    "pooled-predictable": 0.065,
    "pooled-sequential": 0.065,
    "max-log": 0.065,
    "max-linear": 0.065,
    "betting": 0.05,
}
# With this many runs, a true rate of 0.05 is over three standard errors below 0.065.
REPS, HORIZON = 2500, 800


@pytest.fixture(scope="module")
def placebo(shared_data):
    trial = pd.read_csv(shared_data / "hillstrom_email.csv")
    untreated = trial[trial["segment"] == "No E-Mail"]
    return pd.concat(untreated.assign(segment=label) for label in ("control", "a", "b", "c"))


@pytest.mark.parametrize("batch_size", [1, 100, HORIZON], ids=["adaptive", "waves", "fixed"])
@pytest.mark.parametrize("outcome", ["visit", "conversion", "spend"])
def test_placebos_rarely_win(placebo, outcome, batch_size):
    bounds = (0, placebo[outcome].max())
    scenario = dx.Scenario.from_data(
        placebo, arm="segment", outcome=outcome, control="control", bounds=bounds
    )
    rates = dx.simulate(
        scenario, horizon=HORIZON, tests=LIMITS, reps=REPS, batch_size=batch_size, progress=False
    ).power
    print(outcome, batch_size, rates.to_dict())
    assert (rates <= pd.Series(LIMITS)).all(), rates
    if outcome == "visit":  # events are common enough here that a sound test must sometimes err
        assert rates["pooled-predictable"] > 0.025
