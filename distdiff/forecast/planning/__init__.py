"""What planners ask of a forecast: totals, scenarios, anomalies, explanations and new items."""
