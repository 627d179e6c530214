"""From scores to spikes.

This package owns the decision rules. `interface.DecisionRule` is their interface, and `registry.RULES` the one place
where a rule's name is resolved. The shipped rules are matching pursuit (`pursuit`), the winner-take-all rule of Shi
et al. 2022, and threshold crossings.
"""
