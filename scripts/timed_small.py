"""Print the seconds that each small model takes, with its summary, effects and predictions.

python timed_small.py MODELS.csv FOLDER
"""

import sys
import time
import warnings

import pandas as pd

import streamvi as sv

if __name__ == "__main__":
    warnings.simplefilter("ignore", sv.FitWarning)
    for model in pd.read_csv(sys.argv[1]).itertuples():
        data = pd.read_csv(f"{sys.argv[2]}/{model.data}.csv")
        start = time.perf_counter()
        fit = sv.fit(model.formula, data, family=model.family)
        fit.summary()
        for group in fit.n_groups:
            fit.random_effects(group)
        fit.predict(data)
        print(time.perf_counter() - start)
        assert fit.converged
