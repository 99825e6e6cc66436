"""Bayesian Lee-Carter. Needs the bayes extra."""
