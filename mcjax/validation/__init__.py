"""Checks of a model that fit it many times: cross-validation and simulation-based calibration.

`cross_validation` and `calibration` each read as an outline. Both leave the fits to
`engine/many/batches.py`, and know nothing of the library that a model is written in.
"""
