"""Special functions, for a program that runs at once."""

from scipy import special

from streamvi.runtime.arrays import Operation

lgamma = Operation(special.gammaln, elementwise=True)
digamma = Operation(special.digamma, elementwise=True)
erfc = Operation(special.erfc, elementwise=True)
