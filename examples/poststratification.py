"""Multilevel regression and poststratification: estimate every school from a small, biased survey.

The 4,059 London pupils of the Exam data (Goldstein et al., 1993) are the population, so the truth
is known. The survey is simulated: it reaches the ablest pupils far more often than the others.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import streamvi as sv

CELLS = ["school", "intake", "sex"]


def main(seed=0):
    pupils = pd.read_csv(Path(__file__).parent / "data" / "Exam.csv")
    pupils["passed"] = pupils.normexam > 0
    chance = pupils.intake.map({"bottom 25%": 0.3, "mid 50%": 0.1, "top 25%": 0.05})
    survey = pupils[np.random.default_rng(seed).uniform(size=len(pupils)) < chance]
    # A census gives only the number of pupils in each cell. Some schools are not in the survey.
    census = pupils.groupby(CELLS).size().rename("n").reset_index()

    fit = sv.fit("passed ~ intake + sex + (1 | school)", survey, family="binomial")
    whole = fit.average(census, weights="n").assign(
        survey=survey.passed.mean(), truth=pupils.passed.mean()
    )
    schools = fit.average(census, by="school", weights="n").assign(
        survey=survey.groupby("school").passed.mean(), truth=pupils.groupby("school").passed.mean()
    )
    print(f"A survey of {len(survey)} pupils.", whole.round(3), schools.head().round(3), sep="\n\n")
    errors = schools[["mean", "survey"]].sub(schools.truth, axis=0).abs().mean()
    print(
        f"\nMean error by school: {errors['mean']:.3f}, and for the survey's own shares "
        f"{errors['survey']:.3f}."
    )
    return whole.iloc[0], errors


if __name__ == "__main__":
    main()
