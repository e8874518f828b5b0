"""The interface of every forecasting method, the methods themselves, and how they are run."""
