//! The native part of the `earlyjoin` package for Python.
