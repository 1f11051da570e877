"""Fit one model to many data sets.

This folder only schedules. It reads data, checks draws, tests arrival and fits metrics with the
code that `sample` uses, over a leading axis of data sets.

`data_sets` stacks the data sets of each shape, and `screening` checks a whole stack at once.
`queue` sends them through `warmup` and `sampling`, which advance their chains in the one program
of `slots`. A data set that this does not settle goes through `alone` to the driver of `sample`.
"""
