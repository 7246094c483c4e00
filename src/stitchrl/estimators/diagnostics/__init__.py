"""Says how far an estimate can be trusted: backtests, coverage and the paper's bounds."""
