"""Second: the tests that say which links are significant."""
