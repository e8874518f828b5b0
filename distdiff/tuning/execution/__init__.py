"""Trials on Ray Tune.

Ray reads its settings when it is imported, so `tune` and `trainable`, which import it, are
themselves imported only inside `runtime.cluster.connected`.
"""
