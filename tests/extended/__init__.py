"""The tests of the package ers_extended."""
