"""Multilevel sparse linear algebra on your own blocks, at any depth of nesting."""

from streamvi.nested.blocks import Blocks, LevelBlocks
from streamvi.nested.solvers import Solved, solve_least_squares, solve_matrix

__all__ = ["Blocks", "LevelBlocks", "Solved", "solve_least_squares", "solve_matrix"]
