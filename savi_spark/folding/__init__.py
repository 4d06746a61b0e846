"""The fold takes Arrow batches from an engine, runs them through the kernels, and returns Arrow tables.

Inside, columns have fixed names, so that no user's name ever reaches an expression: keys are k0, k1, ...,
times are t0, t1, ..., and value j of model i is f{i}_{j}.
"""
