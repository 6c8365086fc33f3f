"""Following people one by one, for `micro` and `des`."""
