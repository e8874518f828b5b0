"""A model: members with weights, their calibration, and the form in which they are stored."""
