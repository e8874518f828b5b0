"""Schedules, loss, timestep sampler, reverse process and breakpoint: tensors only."""
