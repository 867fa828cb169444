"""Print what XLA counts for one compiled sweep, for each innermost group. Used by benchmark.py."""

import jax
import numpy as np

import streamvi as sv
from streamvi.inference import arrays
from streamvi.inference.sweeps import sweep


def compiled(groups: int, p: int, q: int, depth: int) -> jax.stages.Compiled:
    leaf = np.arange(groups)
    labels = sv.Groups(*[leaf // 64, leaf][-depth:])
    X = np.ones((groups, p))
    model = jax.eval_shape(
        arrays.linear_model, arrays.checked(X[:, 0], X, (X[:, :q],) * depth, labels)
    )
    return jax.jit(lambda *given: sweep(*given)[0]).lower(model, np.eye(1 + q * depth)).compile()


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print("\n### A sweep, for each innermost group\n")
    print("| levels | p | q | operations | bytes read and written | bytes held |")
    print("| --- " * 6 + "|")
    for depth, p, q in (1, 2, 1), (1, 2, 2), (1, 8, 3), (2, 2, 2):
        # XLA counts a loop's body once, so take a single block. On a GPU, blocks hold 2²⁰ groups.
        program = compiled(2**13, p, q, depth)
        work, memory = program.cost_analysis(), program.memory_analysis()
        held = memory.argument_size_in_bytes + memory.temp_size_in_bytes
        counts = (f"{n / 2**13:,.0f}" for n in (work["flops"], work["bytes accessed"], held))
        print(f"| {depth} | {p} | {q} | {' | '.join(counts)} |")


if __name__ == "__main__":
    main()
