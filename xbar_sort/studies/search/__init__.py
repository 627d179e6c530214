"""The design search.

This package owns `search_chips`, which looks for the Pareto front of F1, power and area over a space of card keys,
and its result, folder and page.
"""
