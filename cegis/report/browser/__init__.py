"""What the report runs in the reader's browser: the certificate's own set and filter."""
