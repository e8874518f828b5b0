"""Hyperparameter search: what to try next, the ledger, and the paper's table."""
