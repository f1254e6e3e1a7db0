"""When a test counts as rejected, and when a finding may rest on it."""

SIGNIFICANCE = 0.05  # of a single test in a table
# The findings should together claim something false in under one report of ten. Each question
# gets this much, shared among its tests, and the many sorts on characteristics get more.
CLAIM_LEVEL, SORTS_LEVEL = 0.01, 0.03
LEAST_TEST_DAYS = 10  # for a p-value that takes the test days as its sample
PROVING_TEST_DAYS = 60  # on fewer, such tests reject too often to prove a difference
