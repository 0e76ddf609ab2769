"""The agents that are connected just now, and the graph of links between them."""
