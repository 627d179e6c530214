"""The tests, laid out as the package is. `helpers` holds what several of them share."""
