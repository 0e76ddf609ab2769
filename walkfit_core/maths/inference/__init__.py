"""The estimates that a fit reports, each with a bound on its numerical error."""
