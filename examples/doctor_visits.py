"""How many more visits to the doctor would free care bring? A model of our own, on the RAND experiment."""

import numpy as np
import pandas as pd
import statsmodels.api as sm

import simest

data = sm.datasets.randhie.load_pandas().data
visits = data["mdvis"]
# The experiment drew each family's price, the share of the bill that it pays.
people = pd.DataFrame({"price": np.expm1(data["lncoins"]) / 100, "diseases": data["disea"]})
# The file has no identifier, but a person's years are consecutive rows with the same traits.
traits = data.drop(columns="mdvis")
person = traits.ne(traits.shift()).any(axis=1).cumsum()


def simulate(params, shocks, people):
    """Need is lognormal and rises with chronic diseases. The price holds demand back, and visits are whole numbers."""
    need = np.exp(params["need"] + params["diseases"] * people["diseases"] + params["sigma"] * shocks)
    return np.floor(need * np.exp(params["price"] * people["price"]))


def moments(visits, people):
    return {
        "visits": visits,
        "no visit": visits == 0,
        "visits × price": visits * people["price"],
        "visits × diseases": visits * people["diseases"],
    }


def use_of_care(visits, people):
    return {"visits a year": visits.mean(), "share with no visit": (visits == 0).mean()}


start = {"need": 0.0, "diseases": 0.0, "price": 0.0, "sigma": 1.0}
model = simest.Model(simulate, start, bounds={"sigma": (0, None)})
results = simest.SMM(visits, model, moments, exog=people, groups=person, n_sim=3, seed=1).fit()
print(results.summary())

free_care = results.counterfactual(use_of_care, exog=people.assign(price=0.0))
print("\nIf care were free for all\n")
print(free_care[["estimate", "std_err", "lower", "upper"]].round(3))

free = people["price"] == 0
print(f"\nThose whom the experiment gave free care made {visits[free].mean():.2f} visits a year.")
