"""Every row's influence on a coefficient, from one gradient with respect to the weights.

The variances respond too, which the usual formulas for influence leave out.

python examples/influence.py
"""

from pathlib import Path

import jax
import numpy as np
import pandas as pd

import streamvi as sv


def main(shown: int = 5) -> pd.DataFrame:
    """Returns the most influential rows, with the change in the slope when each is dropped."""
    data = pd.read_csv(Path(__file__).parent / "data" / "sleepstudy.csv")
    X, groups = np.column_stack([np.ones(len(data)), data.Days]), sv.Groups(data.Subject)

    @jax.jit
    @jax.value_and_grad
    def slope(weights: jax.Array) -> jax.Array:
        return sv.mfvb(data.Reaction, X, (X,), groups, weights=weights).beta.mean[1]

    # Dropping a row lowers its weight by one.
    estimate, gradient = slope(np.ones(len(data)))
    worst = data.assign(predicted=-gradient).iloc[np.argsort(-np.abs(gradient))[:shown]]
    refits = [slope(1.0 * (data.index != row))[0] for row in worst.index]
    worst = worst.assign(refitted=np.array(refits) - estimate)
    print(f"The slope of Days is {estimate:.2f}. Dropping a row changes it by:\n{worst.round(3)}")
    return worst


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
