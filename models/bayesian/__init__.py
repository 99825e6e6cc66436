"""Bayesian estimation of a declared model. Sampling needs the bayes extra."""
