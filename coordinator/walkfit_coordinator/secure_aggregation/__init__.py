"""The leader's side of secure aggregation: choosing each cohort, and adding its masked answers."""
