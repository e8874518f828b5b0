"""The denoiser: tensors in, tensors out."""
