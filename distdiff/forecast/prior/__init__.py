"""The pretrained networks, which users know as the prior, and their recipes."""
