"""The interface for decentralized algorithms, and the synchronous baselines that are written to it."""
