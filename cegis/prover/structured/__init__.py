"""Tests for barriers whose sets are ellipsoids or polytopes. They need few cells, and no JIT."""
