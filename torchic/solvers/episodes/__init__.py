"""Step baselines for subjects who enter late, or whose covariates change."""
