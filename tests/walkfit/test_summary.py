"""The order and the wording of a fit's summary."""

import re

from tests import pooled


def test_the_model_and_its_warnings_come_first_and_the_rest_needs_no_glossary():
    result = pooled.simulate(pooled.generate([50, 60, 70]), errors="site")
    parts = result.summary().split("\n\n")
    assert [part.split()[0] for part in parts] == ["converged:", "term", "R²", "Warning:", "site", "The"]
    assert f"the agents updated the model {result.hops} times" in parts[-1]
    assert not re.search("hop|epoch|vector|token|walk|pooled|direct step", parts[-1])
