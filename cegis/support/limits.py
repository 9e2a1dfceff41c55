"""Limits on what we read, set above real use so that a bad file is refused quickly."""

PROBLEM_BYTES = 1_000_000
NETWORK_BYTES = 12_000_000
FILE_NESTING = 20
PROBLEM_VALUES = 20_000  # after YAML aliases are expanded
ONNX_BYTES = 2_000_000
ONNX_NODES = 500
HEAD_TERMS = 600  # of what follows a policy's network, such as ArgMax or Softmax
JSON_VALUES = 400_000  # of a barrier, and of a controller
# A stored file holds both, with the problem and a run's own records.
STORED_VALUES = 1_000_000
STORED_BYTES = 30_000_000
EXPRESSION_CHARACTERS = 20_000
EXPRESSION_NESTING = 60
PROBLEM_TOKENS = 150_000
NUMBER_DIGITS = 100
MAGNITUDE_EXPONENT = 300
EXPONENT = 64
MATRIX_SIDE = 64  # and the points of a table
SOLVE_SIDE = 32
VARYING_SOLVE_SIDE = 6  # rows of a matrix that are left once its constant pivots are used
ARRAY_OPERATIONS = 150_000
STATES = 64
INPUTS = 32
DISTURBANCES = 16
LIVE = 32
OBSTACLES = 4096
INPUT_CONSTRAINTS = 64
VALUES = 64  # of a discrete input, and combinations of those that limits name
ACTUATOR_PIECES = 256
ERROR_CORNERS = 16  # of the measurement errors that one limit depends on
ACTIVE_SETS = 1_000
LAYERS = 32
WIDTH = 1024
PLANES = 6_000
PARTS = 64  # of a sum or a maximum of barriers
HORIZON = 10_000  # steps of a backup
