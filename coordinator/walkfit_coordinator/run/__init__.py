"""One fit, as a state machine, and the run of `walkfit describe`. Start reading at run.py."""
