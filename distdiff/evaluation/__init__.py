"""Samplers over a trained network, calibration, scores, baselines and backtests."""
