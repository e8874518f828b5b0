"""Prove on the machine at hand that training is right, and say how fast it is."""
