"""Layers and conditioners that methods share."""
