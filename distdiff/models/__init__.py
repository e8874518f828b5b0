"""The model interface, its families and the simple forecasts: tensors in, tensors out."""
