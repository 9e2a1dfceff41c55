"""What we assume of floating-point arithmetic. The tests hold each term against Arb."""

# Covers up to about a hundred roundings of +, -, * and /, in any order, fused or not.
RELATIVE = 2.0**-46
# Covers underflow, and XLA's flushing of subnormal numbers to zero.
ABSOLUTE = 1e-300
# The error of XLA's elementary functions: relative, and for some of them absolute as well.
FUNCTION = 2.0**-44
# x**p for p up to 64 that is itself rounded: |log x| < 710 multiplies the error of p.
ROOT = 2.0**-35


def summation(terms: int) -> float:
    """The error of a sum of `terms` products in any order, relative to the sum of magnitudes."""
    return RELATIVE + terms * 2.0**-51
