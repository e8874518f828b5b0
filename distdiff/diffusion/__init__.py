"""Schedules, the training loss, the reverse process, sampling and the pilot: tensors only."""
