"""Regressions with proportional hazards for each cause or transition, as smooth likelihoods."""
