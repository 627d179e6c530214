"""Spike sorting by template matching on a chip.

The subpackages follow the steps of a sort, and each imports only from those before it: `preprocessing`, `inputs`,
`filters`, `rules`, `matching`, `clustering`, `templates`, `training`, `pipeline`, `diagnostics` and `api`.
docs/architecture.md follows one sort through them.
"""
