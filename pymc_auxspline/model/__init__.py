"""The op, the term, its priors and the generalised Pareto distribution."""
