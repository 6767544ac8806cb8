"""This is the job for what only Spark can open: its readers and writers around our sampler.

Begin at `engine`, which opens the input (`reading`), draws from it (`draw`) and writes the result
(`writing`). This package may import PySpark, all of `shardsample`, and the job's other modules.
"""
