# The vanderpol example with a wider safe set. With seed 0 the network's third attempt wins.
states:
  x1: [-3, 3]
  x2: [-3, 3]
inputs:
  u: [-2, 2]
dynamics:
  dt: 0.1
  derivative:
    x1: x2 + cos(x1)
    x2: (1 - x1**2) * x2 - x1 + sin(x1) + u
safe: 1.2**2 <= x1**2 + x2**2 <= 2.2**2
unsafe: x1**2 + x2**2 <= 0.4**2 or x1**2 + x2**2 >= 2.8**2
