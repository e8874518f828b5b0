"""A trained model, its stored form, its samplers, and forecasts as tables and plots."""
