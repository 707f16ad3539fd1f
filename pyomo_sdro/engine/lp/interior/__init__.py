"""A compiled interior point method for stages with many convex terms, which solves eight outcomes at a time.

The outcomes of a stage share the pattern of their Newton systems, so one instruction serves all eight.
`docs/explanation/interior-point.md` describes the method.
"""
