"""What happens to samples before they reach the filters.

This package owns the chip's digital front end (`FrontEnd`), artefact blanking, event-driven spike detection
(`SpikeDetector`), and the reading and cleaning of `CalibrationData`. `Stage` is the interface of a front-end stage,
and `STAGES` its registry.
"""
