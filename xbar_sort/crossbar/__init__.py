"""One crossbar array, with its wires and converters.

This package owns the encoding of weights as conductances, the DACs and ADCs, IR drop and sneak paths, write
disturbance, and the energy of a read. `ArrayDesign` describes an array, and `Array` is one that has been programmed.
"""
