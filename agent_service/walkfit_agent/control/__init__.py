"""What an agent does between runs: it keeps its leader informed, holds its model and watches its data."""
