"""The network of the pretrained prior."""
