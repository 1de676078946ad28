"""From standard normal u to the variables x: samplers, marginals, the copula and scores."""
