"""The paper alone: schedules, timesteps, the loss, both processes and the pilot."""
