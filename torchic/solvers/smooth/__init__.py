"""Smooth likelihoods, made of small pieces that the one Newton driver maximises.

A unit's log-likelihood depends on a few linear predictors and baseline parameters. It is written
once, in ``jets``, which carry its derivatives in those few; ``sums`` turns them into the gradient
and Hessian by matrix products with the designs.
"""
