"""A file per family of models, with its defaults, checks, jobs, fit, tables and description."""

# Each registers itself as it is imported.
from qxflow.families import average, bayesian, cohort_fade, functional, improvement, terms, two_stage  # noqa: F401
