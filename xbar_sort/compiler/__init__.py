"""From weights to cells.

This package owns the cutting of filters into blocks, each a weight sub-matrix that one analogue matrix-vector
multiplication reads (`Block`), their placement on cores, and their quantisation. The outcome is a `Program`.
`netlist` writes one core of it for ngspice.
"""
