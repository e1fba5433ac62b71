"""Flexible parametric fits: the pieces of their likelihood, and the search for its maximum.

A ``baselines`` piece gives a level on one of the ``scales``. ``curves`` puts it under a link and a
cure, and ``censoring`` reads a row's probability off a curve. A ``Form`` says which pieces a model
has. No combination of them has code of its own.
"""
