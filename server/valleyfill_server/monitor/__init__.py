"""What an operator sees: the status, the metrics and the live page. It changes nothing."""
