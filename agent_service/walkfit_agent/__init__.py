"""The agent: the program that runs on one device, holds its data and answers a leader's questions."""

import logging

# The program that embeds it decides where its log goes.
logging.getLogger(__name__).addHandler(logging.NullHandler())
