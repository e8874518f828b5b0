"""Metrics, baselines, scores of a split, and backtests."""
