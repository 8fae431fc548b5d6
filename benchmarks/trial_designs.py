"""Simulated studies of many designs, and a plain Cox model to compare their tests with."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special


@dataclass(frozen=True)
class Design:
    """A study whose treatment is the column ``arm``, with arm "a" as the control.

    The first covariate, if there is one, has a log hazard ratio of ``prognosis``, and the others
    none. Treated subjects have their hazard multiplied by ``early`` until the control arm's
    cumulative hazard reaches 0.45, and by ``late`` from then on.
    """

    n: int
    arms: int = 2
    treated: float | None = None
    covariates: int = 0
    prognosis: float = 0.5
    confounding: float = 0.0
    follow_up: float = 3.0
    cluster_size: int = 1
    kind: str = "plain"
    early: float = 1.0
    late: float = 1.0

    def draw(self, random: np.random.Generator) -> pd.DataFrame:
        n = self.n
        cluster = np.arange(n) // self.cluster_size
        arm = cluster % self.arms
        if self.treated is not None:
            arm = (cluster < self.treated * (cluster.max() + 1)).astype(int)
        x = random.normal(size=(n, self.covariates))
        risk = np.exp(self.prognosis * x[:, :1].sum(axis=1))
        if self.confounding:
            arm = (random.random(n) < special.expit(self.confounding * x[:, 0])).astype(int)
        if self.cluster_size > 1:
            risk *= random.gamma(2, 0.5, n)[cluster]
        spent = random.exponential(size=n) / risk
        turn = 0.45 * self.early
        treated = np.where(spent < turn, spent / self.early, 0.45 + (spent - turn) / self.late)
        hazard = np.where(arm > 0, treated, spent)
        df = (
            pd.DataFrame(x)
            .add_prefix("x")
            .assign(arm=np.array(list("abcdefgh"))[arm], cluster=cluster, start=0.0)
        )
        end = random.uniform(0, self.follow_up, n)
        life = hazard ** (1 / 1.3)
        if self.kind == "cure":
            life = np.where(hazard < 1, -np.log1p(-hazard.clip(max=0.999999)) / 4, np.inf)
        elif self.kind == "age":  # the treated are five years older
            df["start"] = random.uniform(50, 75, n) + 5 * arm
            life = 10 * np.log(np.exp(df["start"] / 10) + hazard * np.exp(7.5))
            end = df["start"] + 5 * end
        elif self.kind == "relative":  # the treated have a higher background hazard
            df["background"] = np.exp(random.normal(-1.5 + 0.5 * arm, 0.5))
            life = np.minimum(life, random.exponential(1 / df["background"]))
        elif self.kind == "weights":
            df["weight"] = np.exp(random.normal(0, 0.6, n))
        elif self.kind == "rounded":
            life = np.ceil(4 * life)
            end = np.ceil(4 * end)
        df = df.assign(time=np.minimum(life, end), event=life <= end)
        if self.kind == "visits":
            gap = random.uniform(0.2, 0.6, n)
            df["time"] = df["time"] // gap * gap
            df["upper"] = np.where(life < end // gap * gap, df["time"] + gap, np.inf)
        elif self.kind == "current status":
            df = df.assign(
                time=np.where(life < end, 0, end), upper=np.where(life < end, end, np.inf)
            )
        elif self.kind == "switching":  # the treated start their treatment at a random time
            df["id"] = df.index
            onset = np.where(arm > 0, random.uniform(0, 1, n), np.inf)
            switches = onset < df["time"]
            before = df.assign(
                arm="a", time=np.minimum(onset, df["time"]), event=df.event & ~switches
            )
            df = pd.concat([before, df.assign(start=onset)[switches]], ignore_index=True)
        return df

    def fit(self, fitter: Any, df: pd.DataFrame, **options: Any) -> Any:
        options["formula"] = ["arm", *(f"x{k}" for k in range(self.covariates))]
        if self.cluster_size > 1:
            options["cluster_col"] = "cluster"
        if "upper" in df:
            return fitter.fit_interval_censoring(df, "time", "upper", **options)
        if "id" in df:
            return fitter.fit_time_varying(df, "event", id_col="id", stop_col="time", **options)
        options |= {
            "age": {"entry_col": "start"},
            "relative": {"background_col": "background"},
            "weights": {"weights_col": "weight", "robust": True},
        }.get(self.kind, {})
        return fitter.fit(df, "time", "event", **options)

    def cox_p_value(self, df: pd.DataFrame) -> float:
        """Cox's likelihood-ratio test of the arm, or NaN for a design that it does not take."""
        if self.cluster_size > 1 or "upper" in df or self.kind in ("relative", "weights"):
            return np.nan
        return cox_p_value(df, [f"x{k}" for k in range(self.covariates)])


def cox_p_value(df: pd.DataFrame, others: list[str]) -> float:
    """The likelihood-ratio test of ``arm`` in Cox's model, with Breslow's handling of ties."""
    adjusted = df[others].to_numpy(float)
    adjusted = (adjusted - adjusted.mean(axis=0)) / adjusted.std(axis=0)
    arms = pd.get_dummies(df["arm"], drop_first=True).to_numpy(float)
    gain = _partial_likelihood(df, np.hstack([arms, adjusted])) - _partial_likelihood(df, adjusted)
    return float(special.chdtrc(arms.shape[1], max(2 * gain, 0)))


def _partial_likelihood(df: pd.DataFrame, x: np.ndarray) -> float:
    """Its maximum, by Newton's method."""
    event = df["event"].to_numpy(bool)
    times, deaths = np.unique(df["time"][event], return_counts=True)
    at_risk = 1.0 * (
        (df["start"].to_numpy() < times[:, None]) & (times[:, None] <= df["time"].to_numpy())
    )
    beta = np.zeros(x.shape[1])
    for _ in range(25):
        risk = np.exp(x @ beta)
        totals = at_risk @ risk
        means = at_risk @ (risk[:, None] * x) / totals[:, None]
        expected = risk * (deaths / totals @ at_risk)
        information = x.T * expected @ x - means.T * deaths @ means
        step = np.linalg.solve(information + 1e-8 * np.eye(beta.size), (event - expected) @ x)
        if not (length := np.abs(step).max(initial=0)) > 1e-4:
            break
        beta += step / max(length, 1)
    return float(event @ np.log(risk) - deaths @ np.log(totals))
