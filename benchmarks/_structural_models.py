"""Structural models whose criteria are curved, rough, stepped or cut off.

Each design returns an estimator. `seed` fixes its draws, and `sample` its data: 0 is the data set at hand, and any
other number a fresh sample.
"""

import numba
import numpy as np
import pandas as pd
from scipy import linalg, stats

import simest

kernel = numba.njit(cache=True)


def data_rng(sample):
    return np.random.default_rng([23, sample])


# Saving over the life cycle, from age 25 to 84. Everything is a ratio to permanent income.

WORKING_YEARS, YEARS = 40, 60
INTEREST, SD_PERMANENT, SD_TRANSITORY, PENSION = 1.03, 0.1, 0.25, 0.7
GROWTH = np.r_[np.linspace(1.04, 0.99, WORKING_YEARS - 1), PENSION, np.ones(YEARS - WORKING_YEARS)]
ASSETS = 40 * np.linspace(0, 1, 40) ** 3
AGE_GROUPS = [f"ages {age} to {age + 4}" for age in range(25, 65, 5)]
NODES, MASSES = np.polynomial.hermite_e.hermegauss(3)


def saving_rules(params):
    """Return, for each age, the cash on hand at which a household saves each amount of `ASSETS`."""
    risk_aversion = params["risk_aversion"]
    permanent, transitory = (shock.reshape(-1, 1) for shock in np.meshgrid(NODES, NODES))
    masses = np.outer(MASSES, MASSES).ravel() / MASSES.sum() ** 2
    cash = np.empty((YEARS - 1, len(ASSETS)))
    for year in reversed(range(YEARS - 1)):
        works = year + 1 < WORKING_YEARS
        growth = GROWTH[year] * np.exp(works * SD_PERMANENT * permanent)
        next_cash = INTEREST * ASSETS / growth + np.exp(works * SD_TRANSITORY * transitory)
        saved = np.interp(next_cash, cash[year + 1], ASSETS) if year < YEARS - 2 else 0
        marginal_value = params["discount"] * INTEREST * masses @ (growth * (next_cash - saved)) ** -risk_aversion
        cash[year] = ASSETS + marginal_value ** (-1 / risk_aversion)
    return cash


def wealth_by_age(cash, rng, households):
    wealth = np.zeros((WORKING_YEARS + 1, households))
    for year in range(WORKING_YEARS):
        permanent, transitory = rng.standard_normal((2, households))
        carried = INTEREST * wealth[year] / (GROWTH[max(year - 1, 0)] * np.exp(SD_PERMANENT * permanent))
        wealth[year + 1] = np.interp(carried + np.exp(SD_TRANSITORY * transitory), cash[year], ASSETS)
    return wealth[1:]


def simulated_medians(cash, rng):
    groups = wealth_by_age(cash, rng, 1000).reshape(len(AGE_GROUPS), -1)
    return dict(zip(AGE_GROUPS, np.median(groups, axis=1), strict=True))


def observed_medians(survey):
    group, wealth = np.asarray(survey).T
    return {label: np.median(wealth[group == number]) for number, label in enumerate(AGE_GROUPS)}


def life_cycle(seed, sample=0):
    """Patience and prudence both raise wealth, so they trade off. The survey holds gifts, which the model lacks."""
    rng, households = data_rng(sample), 4000
    wealth = wealth_by_age(saving_rules({"discount": 0.94, "risk_aversion": 3.0}), rng, households)
    year = rng.integers(WORKING_YEARS, size=households)
    reported = wealth[year, np.arange(households)] * rng.lognormal(0, 0.5, households)
    gifts = rng.exponential(1.0, households) * (rng.random(households) < 0.4) * (year >= 10)
    survey = np.column_stack([year // 5, reported + gifts])
    targets = simest.Targets.from_data(survey, observed_medians, seed=rng)
    start = {"discount": 0.9, "risk_aversion": 2.0}
    bounds = {"discount": (0.5, 1.1), "risk_aversion": (0.5, 15)}
    return simest.SMM.from_moments(targets, simulated_medians, start, bounds=bounds, solve=saving_rules, seed=seed)


# A market of trend followers and value traders, who copy each other.


@kernel
def market_returns(herding, reversal, sd_value, sd_trend, shocks):
    returns = np.zeros(len(shocks))
    price, mood, last = 0.0, 0.0, 0.0
    for day in range(len(shocks)):
        followers = (1 + np.tanh(mood)) / 2
        noise = ((1 - followers) * sd_value + followers * sd_trend) * shocks[day, 0]
        last = 0.1 * followers * last - 0.03 * (1 - followers) * price + noise
        price += last
        # Traders join the majority, and turn to value when the price has strayed far from it.
        mood += 0.2 * (herding * np.tanh(mood) - mood + 0.2 - reversal * (price / 10) ** 2) + 0.2 * shocks[day, 1]
        returns[day] = last
    return returns


def simulate_market(params, shocks):
    return market_returns(params["herding"], params["reversal"], params["sd_value"], params["sd_trend"], shocks)


def volatility_moments(returns):
    size, longest = np.abs(returns), 50
    now = size[longest:]
    rows = {"size": now, "square": now**2, "root": np.sqrt(now)}
    return rows | {f"lag {lag}": now * size[longest - lag : -lag] for lag in (1, 5, 10, 25, longest)}


def market(seed, sample=0):
    """A small change of a parameter decides whether the mood tips, and so redraws a whole spell of the path."""
    start = {"herding": 1.2, "reversal": 0.5, "sd_value": 0.8, "sd_trend": 1.5}
    bounds = {"herding": (0, 4), "reversal": (0, 10), "sd_value": (0, None), "sd_trend": (0, None)}
    model = simest.Model(simulate_market, start, bounds=bounds, shocks=simest.Normal(2), dynamic=True, burn=500)
    truth = {"herding": 1.6, "reversal": 1.0, "sd_value": 0.6, "sd_trend": 2.0}
    returns = model.generate(truth, nobs=6000, seed=data_rng(sample))
    return simest.SMM(returns, model, volatility_moments, n_sim=4, seed=seed)


# A firm that chooses its capital on a grid, with a quadratic cost of adjustment.

DISCOUNT, CURVATURE, PERSISTENCE = 0.95, 0.7, 0.8
LOG_CAPITAL = np.linspace(-1.5, 1.5, 151)
STATES = np.linspace(-2.5, 2.5, 9)  # of log productivity, in standard deviations
_CUTS = np.r_[(STATES[1:] + STATES[:-1]) / 2, np.inf]
CUMULATIVE = stats.norm.cdf(_CUTS, PERSISTENCE * STATES[:, None], np.sqrt(1 - PERSISTENCE**2))
TRANSITION = np.diff(CUMULATIVE, prepend=0)
BURN_YEARS = 30


@kernel
def iterate_values(profit, outlay):
    value, policy = profit / (1 - DISCOUNT), np.zeros(profit.shape, np.int64)
    for _ in range(200):
        ahead, previous = DISCOUNT * TRANSITION @ value, policy.copy()
        for state, held in np.ndindex(profit.shape):
            # More capital today never means less tomorrow.
            lowest = policy[state, held - 1] if held else 0
            best = lowest
            for choice in range(lowest + 1, len(outlay)):
                if ahead[state, choice] - outlay[held, choice] > ahead[state, best] - outlay[held, best]:
                    best = choice
            policy[state, held] = best
        for _ in range(40):  # Valuing a policy is cheaper than improving it.
            ahead = DISCOUNT * TRANSITION @ value
            for state, held in np.ndindex(profit.shape):
                choice = policy[state, held]
                value[state, held] = profit[state, held] - outlay[held, choice] + ahead[state, choice]
        if (policy == previous).all():
            break
    return value, policy


def investment_rules(params):
    capital, depreciation = np.exp(LOG_CAPITAL), params["depreciation"]
    growth = capital / capital[:, None] - 1
    outlay = capital[:, None] * (growth + depreciation + params["adjustment"] / 2 * growth**2)
    # This level puts the steady state in the middle of the grid.
    level = (1 / DISCOUNT - 1 + depreciation) / CURVATURE
    profit = level * np.exp(params["sd_profit"] * STATES[:, None]) * capital**CURVATURE
    value, policy = iterate_values(profit, outlay)
    rate = capital[policy] / capital - 1 + depreciation
    return {"policy": policy, "rate": rate, "q": value / capital}


def simulate_firms(rules, shocks):
    state, held = np.full(len(shocks), len(STATES) // 2), np.full(len(shocks), len(LOG_CAPITAL) // 2)
    rates, qs = np.empty((2, *shocks.shape))
    for year, shock in enumerate(shocks.T):
        state = (shock[:, None] > CUMULATIVE[state]).sum(axis=1)
        rates[:, year], qs[:, year] = rules["rate"][state, held], rules["q"][state, held]
        held = rules["policy"][state, held]
    return np.hstack([rates[:, BURN_YEARS:], qs[:, BURN_YEARS:]])


def investment_regressions(panel):
    """Each row is a firm: its investment rates by year, and then its q by year."""
    rate, q = np.hsplit(panel, 2)
    mean = rate.mean()
    rate, q = rate - rate.mean(axis=1, keepdims=True), q - q.mean(axis=1, keepdims=True)
    return {
        "mean rate": mean,
        "s.d. of rate": rate.std(),
        "s.d. of q": q.std(),
        "rate on q": np.sum(rate * q) / np.sum(q**2),
        "rate on its lag": np.sum(rate[:, 1:] * rate[:, :-1]) / np.sum(rate[:, :-1] ** 2),
        "q on its lag": np.sum(q[:, 1:] * q[:, :-1]) / np.sum(q[:, :-1] ** 2),
    }


def investment(seed, sample=0):
    """The grids make steps. The data's q and investment are measured with error, which the model lacks."""
    rng, firms, years = data_rng(sample), 500, 10
    model = simest.Model(
        simulate_firms,
        {"adjustment": 2.0, "sd_profit": 0.3, "depreciation": 0.12},
        bounds={"adjustment": (0, 50), "sd_profit": (0.05, 2), "depreciation": (0, 0.5)},
        solve=investment_rules,
        shocks=simest.Uniform(BURN_YEARS + years),
    )
    panel = model.generate({"adjustment": 1.0, "sd_profit": 0.4, "depreciation": 0.1}, nobs=firms, seed=rng)
    panel = panel * rng.lognormal(0, np.repeat([0.3, 0.1], years), panel.shape)
    return simest.SMM(panel, model, investment_regressions, n_sim=4, seed=seed)


# Output, inflation and the interest rate under rational expectations, after a shock to monetary policy.

LAGS, QUARTERS, BURN_QUARTERS = 4, 12, 100
# Output and inflation do not respond in the first quarter, by assumption.
LABELS = [f"{name} {quarter}" for quarter in range(QUARTERS) for name in ("output", "inflation", "interest")][2:]


def law_of_motion(params):
    """Solve lead E[x(t+1)] + now x(t) + lag x(t-1) = 0. Households and firms decide before the policy shock."""
    habit, indexation, smoothing = params["habit"], 0.5, params["smoothing"]
    elasticity, reaction = params["elasticity"], params["reaction"]
    lead = np.array([[1 - habit, elasticity, 0], [0, 0.99 * (1 - indexation), 0], [0, 0, 0]])
    now = np.array(
        [[-1, 0, -elasticity], [params["slope"], -1, 0], [(1 - smoothing) * 0.5, (1 - smoothing) * reaction, -1]]
    )
    lag = np.array([[habit, 0, 0], [0, indexation, 0], [0, 0, smoothing]])
    zero, one = np.zeros((3, 3)), np.eye(3)
    pencil = np.block([[zero, one], [-lag, -now]]), np.block([[one, zero], [zero, lead]])
    *_, alpha, beta, _, vectors = linalg.ordqz(*pencil, sort="iuc", output="complex")
    n_stable = np.sum(np.abs(alpha) < np.abs(beta))
    if n_stable != 3:
        raise simest.NoSolution("many stable equilibria" if n_stable > 3 else "no stable equilibrium")
    transition = (vectors[3:, :3] @ np.linalg.inv(vectors[:3, :3])).real
    return transition, np.array([0, 0, params["sd_shock"]])


def responses(transition, impact):
    path = [impact]
    for _ in range(1, QUARTERS):
        path.append(transition @ path[-1])
    return np.array(path)[:, :3].ravel()[2:]


def model_responses(solution):
    return dict(zip(LABELS, responses(*solution), strict=True))


def fit_var(series):
    """Return the companion matrix of a VAR without a constant, and the Cholesky factor of its innovations."""
    lagged = np.hstack([series[LAGS - lag : -lag] for lag in range(1, LAGS + 1)])
    slopes = np.linalg.lstsq(lagged, series[LAGS:], rcond=None)[0]
    companion, factor = np.eye(3 * LAGS, k=-3), np.zeros((3 * LAGS, 3))
    companion[:3], factor[:3] = slopes.T, np.linalg.cholesky(np.cov((series[LAGS:] - lagged @ slopes).T))
    return companion, factor


def run_var(transition, factor, rng, n_series):
    series = rng.standard_normal((BURN_QUARTERS + 200, n_series, 3)) @ factor.T
    for quarter in range(1, len(series)):
        series[quarter] += series[quarter - 1] @ transition.T
    return series[BURN_QUARTERS:, :, :3].swapaxes(0, 1)


def var_responses(series):
    transition, factor = fit_var(series)
    return responses(transition, factor[:, -1])


def monetary_policy(seed, sample=0):
    """The true reaction to inflation is just strong enough for one equilibrium.

    The model has no draws, so the seed moves its start and the bootstrap of the responses.
    """
    truth = {"habit": 0.6, "elasticity": 0.15, "slope": 0.05, "reaction": 1.1, "smoothing": 0.8, "sd_shock": 0.6}
    transition, impact = law_of_motion(truth)
    factor = np.column_stack([[0.6, 0.1, 0.1], [0, 0.8, 0.2], impact])
    (series,) = run_var(transition, factor, data_rng(sample), 1)
    rng = np.random.default_rng(seed)
    rebuilt = [var_responses(one) for one in run_var(*fit_var(series), rng, 500)]
    targets = simest.Targets(pd.Series(var_responses(series), LABELS), cov=np.cov(rebuilt, rowvar=False))
    start = {"habit": 0.5, "elasticity": 0.1, "slope": 0.1, "reaction": 1.5, "smoothing": 0.7, "sd_shock": 0.7}
    start = {name: value * rng.uniform(0.9, 1.1) for name, value in start.items()}
    bounds = dict.fromkeys(start, (0, None)) | {"habit": (0, 1), "smoothing": (0, 1)}
    return simest.SMM.from_moments(targets, model_responses, start, bounds=bounds, solve=law_of_motion, seed=seed)
