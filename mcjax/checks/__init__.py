"""The checks behind the diagnosis of Markov chains.

Each check reads arrays that have a leading axis of data sets. So it serves `sample_many`, and also
`sample`, whose run is the case of one data set.
"""
