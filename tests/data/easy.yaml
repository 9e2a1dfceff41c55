# A leaky tank with a pump: it is certified in one round.
name: easy
states:
  x: [-1, 1]
inputs:
  u: [-1, 1]
dynamics:
  next:
    x: x + 0.2 * u
safe: abs(x) <= 0.3
unsafe: abs(x) >= 0.8
