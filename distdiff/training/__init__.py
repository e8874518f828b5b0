"""The Accelerate loop, the shared pilot, checkpoints and TensorBoard."""
