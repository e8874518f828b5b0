"""Hyperparameter search with Ray Tune and Optuna, and the paper's table.

Ray reads its settings when it is imported, so `tune` and `trainable`, which import it, are
themselves imported only inside `cluster.connected`.
"""
