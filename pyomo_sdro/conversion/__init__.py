"""Stage the models that users already have: one indexed by time, or one for each scenario."""
