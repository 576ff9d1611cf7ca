"""The one-call functions: `fit`, `detect`, `gam` and `fit_many`.

Each checks its arguments, makes the record of a model (`spec.record`), and has `sampling` draw from
it.
"""
