"""Torch layers whose weights live on emulated crossbars.

This package owns `CrossbarConv1d` and `CrossbarLinear`, the programmed state behind them (`cores`), and
`convert_layers`, which moves a model onto a chip.
"""
