"""The jobs of a coordinator that was started with --serve."""
