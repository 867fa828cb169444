"""Multilevel sparse linear algebra: groups, row reduction, and the passes up and down the tree.

Columns always run from the innermost level outward and end with the response:
[Z_L ... Z_1 X y]. Per-group arrays keep the group axis last, so that kernels vectorise over it.
"""
