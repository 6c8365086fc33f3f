"""Hard models from seeds, judged against the oracle and against rewritings of themselves."""
