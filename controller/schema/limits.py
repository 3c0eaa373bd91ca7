"""What the controller accepts. docs/deploy/api.md states these, so change both together."""

MAX_BODY_BYTES = 8 * 2**20
MAX_CONNECTIONS = 500
MAX_WAITING = 48  # requests that wait for a turn; further ones are answered at once
TURN_WAIT_S = 1.0
MAX_ID_LENGTH = 256  # and of a port's name; as in a workload file, so that any can be registered
MAX_OPTIONS_BYTES = 2**16
MAX_FLOWS = 50_000  # in a coflow, and live at once: each needs a TCP port. Facebook's largest has 21,170.
MAX_LIVE_COFLOWS = 10_000
MIN_SIZE, MAX_SIZE = 1e-6, 1e18
MIN_WEIGHT, MAX_WEIGHT = 1e-12, 1e12
MAX_START_OFFSET_S = 86_400.0  # and the longest that a coflow may wait to be given its start
MAX_JOB_AGE_S = 30 * 86_400.0
MIN_JOB_ISOLATION_S, MAX_JOB_SIZE, MAX_STAGES = 1e-18, 1e30, 10**9
MAX_DEADLINE_S = 1e9  # 31 years, and less than any Unix time, which would be a mistake here
PEAK_MEMORY_S = 3600.0  # for the target `peak`, unless it states its own
# Fresh counters and new rules take about this long, so a shorter coflow's slowdown is not ours to decide.
MIN_ISOLATION_S = 0.010

# Coflows that have ended stay readable until either of these is passed.
KEPT_COFLOWS = 1_000
KEPT_FLOWS = 100_000

MAX_PORTS = 1_024
MAX_LAYOUT_BYTES = 2**20
