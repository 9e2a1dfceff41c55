"""What every layer needs: files, limits, text for terminals, and the process's own settings."""
