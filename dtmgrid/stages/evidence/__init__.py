"""Outside evidence: each source is tested against the ground that was seen, and counts by what it proved.

`trial` is that test. `maps`, `points` and `lines` move one window of `ground` by what passed, and `tasks` runs them.
"""
