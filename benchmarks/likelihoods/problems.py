"""The models with their data.

The data come with statsmodels and scikit-learn, whose pages give the full sources: Longley; Spector and Mazzeo;
Fair; the American National Election Studies; Gill (cpunish, scotland, star98); RAND; Miller (heart); Brownlee
(stackloss); Cobb (nile); NOAA (sunspots); FRED (macrodata); Keeling and Whorf (co2); Grunfeld; the World Bank
(fertility); Efron et al. (diabetes); and from UCI, Wolberg et al. (cancer), Forina (wine),
Alpaydin and Kaynak (digits).
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import sklearn.datasets
import statsmodels.datasets

from benchmarks.likelihoods import models

# A variable's start and bounds.
FREE, POSITIVE, SHARE = (0, -np.inf, np.inf), (1, 1e-8, np.inf), (0.5, 0, 1)


class Problem(NamedTuple):
    name: str
    fun: Callable
    X: np.ndarray
    y: np.ndarray
    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def problem(name: str, fun: Callable, X: Any, y: Any, extra: Sequence[Any] = (), slopes: int = 0) -> Problem:
    """It has a free variable for each feature, or so many `slopes`, and then the `extra` ones."""
    X, y = (np.asarray(part, np.float32).astype(float) for part in (X, y))  # the same data in both dtypes
    return Problem(name, fun, X, y, *np.array([*[FREE] * (slopes or X.shape[1]), *extra], float).T)


def _load(name: str) -> Any:
    return getattr(statsmodels.datasets, name).load_pandas()


def _design(name: str) -> tuple[np.ndarray, np.ndarray]:
    return np.insert(np.asarray(_load(name).exog, float), 0, 1, 1), np.asarray(_load(name).endog, float)


def _bundled(name: str, **options: Any) -> tuple[np.ndarray, np.ndarray]:
    X, y = getattr(sklearn.datasets, f"load_{name}")(return_X_y=True, **options)
    return np.insert(X, 0, 1, 1), y


def _alone(y: Any) -> tuple[np.ndarray, Any]:
    return np.zeros((len(y), 0)), y


def problems() -> list[Problem]:
    cancer, wine, digits = _bundled("breast_cancer"), _bundled("wine"), _bundled("digits", n_class=5)
    diabetes, fair = _bundled("diabetes", scaled=False), (_design("fair")[0], _design("fair")[1] > 0)
    votes, firms, heart = _load("anes96").data, _load("grunfeld").data, _load("heart").data.values
    co2, (year, spots) = _load("co2").data.dropna(), _load("sunspots").data.values.T
    years = np.asarray(co2.index.year + co2.index.dayofyear / 365.25)
    lagged = np.c_[spots[1:-1], spots[:-2], np.ones(len(spots) - 2)], spots[2:]
    growth = np.diff(np.log(_load("macrodata").data.realgdp))
    investment = firms[["value", "capital"]].assign(one=1), np.c_[firms.invest, np.eye(11)[firms.firm.factorize()[0]]]
    births = _load("fertility").data.loc[:, "1960":"2011":4].dropna()
    country, period = np.indices(births.shape).reshape(2, -1)
    panel = 1960 + 4 * period[:, None], np.c_[births.values.ravel(), country]
    two_groups = [(10, *FREE[1:]), (20, *FREE[1:]), POSITIVE, POSITIVE, SHARE]
    return [
        problem("normal:longley", models.normal, *_design("longley"), [POSITIVE]),
        problem("nonnegative:diabetes", models.normal, *diabetes, [(1, 0, np.inf)] * 10 + [POSITIVE], slopes=1),
        problem("quadratic:co2", models.normal, np.vander(years, 3), co2.co2, [POSITIVE]),
        problem("cubic:sunspots", models.normal, np.vander(year, 4), spots, [POSITIVE]),
        problem("logit:spector", models.logit, *_design("spector")),
        problem("logit:fair", models.logit, *fair),
        problem("logit:anes96", models.logit, votes.drop(columns=["vote", "logpopul"]).assign(one=1), votes.vote),
        problem("logit:cancer", models.ridge_logit, *cancer),
        problem("probit:fair", models.probit, *fair),
        problem("softmax:anes96", models.softmax, *_design("anes96"), slopes=6 * 6),
        problem("softmax:wine", functools.partial(models.softmax, penalty=0.1), *wine, slopes=14 * 2),
        problem("softmax:digits", functools.partial(models.softmax, penalty=1), *digits, slopes=65 * 4),
        problem("ordered:anes96", models.ordered, *_design("anes96"), [POSITIVE] * 5),
        problem("poisson:cpunish", models.counts, *_design("cpunish")),
        problem("negbin:randhie", models.negative_binomial, *_design("randhie"), [POSITIVE]),
        problem("inflated:randhie", models.zero_inflated, *_design("randhie"), slopes=10 * 2),
        problem("gamma:scotland", models.skewed, *_design("scotland"), [POSITIVE]),
        problem("binomial:star98", models.binomial, *_design("star98")),
        problem("weibull:heart", models.weibull, np.vander(heart[:, 2], 2), heart[:, :2], [POSITIVE]),
        problem("cox:heart", models.cox, np.vander(heart[:, 2], 3)[:, :2], heart[:, :2]),
        problem("student:stackloss", models.student, *_design("stackloss"), [POSITIVE, (4, 1, 100)]),
        problem("level:nile", models.local_level, *_alone(_load("nile").data.volume), [POSITIVE] * 2),
        problem("arma:sunspots", models.arma, *lagged, [(0, -1, 1), POSITIVE]),
        problem("garch:macrodata", models.garch, *_alone(growth), [FREE, POSITIVE, SHARE, SHARE]),
        problem("mixture:cancer", models.mixture, *_alone(cancer[0][:, 1]), two_groups),
        problem("process:co2", models.gaussian_process, years[::11, None], co2.co2[::11], [POSITIVE] * 3),
        problem("intercepts:grunfeld", models.random_intercepts, *investment, [POSITIVE] * 2),
        problem("effects:fertility", models.fixed_effects, *panel, [POSITIVE], slopes=1 + len(births)),
    ]
