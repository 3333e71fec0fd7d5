"""Bounds on input, well above real use, so that a refusal is quick."""

MAX_MODEL_BYTES = 5_000_000
MAX_TABLE_BYTES = 50_000_000
MAX_TABLE_COLUMNS = 2_000
MAX_EXPRESSION_DEPTH = 100
MAX_EXPRESSION_TERMS = 10_000
MAX_LEVELS = 2_000
MAX_STAGES = 100
MAX_SPECIES = 2_000  # with every level and stage
MAX_REACTIONS = 10_000
MAX_ENTRIES = 10_000  # of [observe], [priors], [each] or [random], with every level
MAX_TABLE_VALUES = 250_000  # of one indexed entry
MAX_WRITTEN_TERMS = 2_000_000  # of all the expressions, with their sums written out
MAX_UNROLLED = 200, 500  # species and reactions, for the proposals and events that have no matrix form
MAX_STOICHIOMETRY = 1_000_000
MAX_COUNT = 1_000_000_000
MAX_SIMULATED_VALUES = 500_000_000
DEFAULT_MAX_EVENTS = 20_000_000
MAX_EVENTS = 2_000_000_000
MAX_EVENT_LINES = 200
MAX_TIMED_FIRINGS = 100_000  # of events, in one series
MAX_DELAY_STEPS = 1_000  # that a delay in a rate may span, in a series that is longer
MAX_STEPS = 10_000_000  # of one path
MAX_SIMULATED_STEPS = 200_000_000_000  # of all paths together, which is some hours
MAX_SNAPSHOTS_IN_TURN = 5_000
MAX_STATES = 40_000  # of the master equation
MAX_TWISTED_STATES = 512  # for the moment filter, whose cost grows as their cube
