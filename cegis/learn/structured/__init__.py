"""Learners that start from control theory: linear feedback, and an ellipsoid or a polytope."""
