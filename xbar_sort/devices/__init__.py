"""One resistive memory cell.

This package owns what happens to a cell between the conductance that is asked for and the one that a read sees:
programming error, write-verify, stuck cells, conductance drift and read noise. `DeviceModel` is the interface and
`DEVICE_MODELS` its registry. `Cell` is the shipped model, `Programming` says how and when cells are written, and
`fit` fits a `Cell` to a lab's measurements.
"""
