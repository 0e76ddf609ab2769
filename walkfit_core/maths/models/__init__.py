"""The model families, and the local objective that each makes of one site's data."""
