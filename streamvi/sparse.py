"""Multilevel sparse linear algebra on your own blocks, at any depth of nesting."""

from streamvi.linalg.blocks import Blocks, LevelBlocks
from streamvi.linalg.solvers import Solved, solve_least_squares, solve_matrix

__all__ = ["Blocks", "LevelBlocks", "Solved", "solve_least_squares", "solve_matrix"]
