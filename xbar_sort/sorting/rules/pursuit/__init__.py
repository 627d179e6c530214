"""Greedy matching pursuit: template matching with subtraction.

This package owns the rule's filters and calibration (`rule`), its stored constants (`tables`), its circuits
(`hardware`), and its decision (`decider`), which runs compiled on the CPU (`cpu`) or batched in torch (`batched`).
"""
