"""The limit on every number of replicates, simulations or draws."""

# Monte Carlo error is then under half a per cent of an MSE. More is a slip, and would run for days.
MOST_REPEATS = 100_000
