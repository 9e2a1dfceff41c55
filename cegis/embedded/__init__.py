"""From a certificate to a running machine: C for a board, and that C called from Python."""
