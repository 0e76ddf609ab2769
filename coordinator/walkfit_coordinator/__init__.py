"""Leading a fleet: its jobs, their launches and runs, and the members, surveys and epochs of each."""

import logging

# The program that embeds it decides where its log goes.
logging.getLogger(__name__).addHandler(logging.NullHandler())
