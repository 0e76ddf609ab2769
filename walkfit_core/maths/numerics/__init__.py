"""Linear algebra and floating-point arithmetic that know nothing of models."""
