"""Every tuned number of the forecasters and of the margin, by the part that uses it.

They were set on the four recorded traces of docs/benchmarks/scenarios.md. Run that benchmark
before and after changing one. Memories and windows are in samples, unless they say otherwise.
Those marked "stored" also give the shape or the meaning of saved state.
"""

# DefaultForecaster

ORDINARY_STDS = 3.0
"""A sample within this many standard deviations of the autoregression is learned from in full."""
HOURLY_STD = 0.4
"""A scheduled spike keeps its time better than its size, which varies by this share."""
COMPARISON_WINDOW = 100
"""Samples over which the model's errors are compared with those of the last value."""
COMPARISON_CLIP = 4
"""In that comparison, an error counts for at most this multiple of what is ordinary."""
MIN_ADVANTAGE = 0.05
"""With errors smaller than the last value's by this share, the model is used alone."""
IDLE_RATIO = 1e-4
"""A series whose ordinary range is below this share of a sample was idle, and counts as new."""

# Autoregression

LONG_LEVEL_GAIN = 0.015
"""How far each sample moves the long-run level towards itself."""
RECENT_LEVEL_GAIN = 0.08
"""How far each sample moves the recent level towards itself."""
PRIOR_LAST_SAMPLE = 0.2
"""The starting weight of the last sample. Earlier samples start at zero."""
PRIOR_LONG_LEVEL = 0.1
"""The starting weight of the long-run level."""
PRIOR_DAY = 0.3
"""The starting weight of the time of day."""
PRIOR_WEEK = 0.3
"""The starting weight of the time of week."""
PRIOR_OTHER_NODES = 0.0
"""The starting weight of the last errors at the content's other nodes."""
PRIOR_VARIANCE = 0.02
"""The variance of each weight at the start, and the most that forgetting brings it back to."""
MIN_FIT_VARIANCE = 1e-18
"""A variance below this is that of a series with no traffic, from which there is nothing to fit."""
MAX_GROWTH = 2.0
"""A fit can be unstable. Its forecast stops at this multiple of the largest thing it remembers."""
OTHER_NODES_CLIP = 3
"""The other nodes' errors count for at most this many standard deviations, each and together."""
SEASON_CLIP = 1
"""A sample teaches the day and the week a change of at most this share of the level."""
DAY_SLOTS = 48
"""The day is learned in this many equal parts (stored)."""
WEEK_SLOTS = 84
"""The week is learned in this many equal parts (stored)."""

# Season and HourlyTable

SEASON_CYCLES = 5
"""A slot is the mean of about this many of its latest visits."""
SEASON_MAX = 16.0
"""The largest effect that a slot can hold, as a multiple of the level (stored)."""
HOUR_SLOTS = 60
"""The hour is learned in this many equal parts (stored)."""
HOURLY_MEMORY = 500
"""Samples over which the hourly table is checked against what happened."""
HOURLY_MAX_WEIGHT = 1.2
"""The most by which the table is multiplied, when it has kept falling short."""

# Bursts

PERSISTENCE_GAIN = 0.4
"""How far one large burst moves the estimate of how much of a burst lasts."""
PERSISTENCE_RECOVERY = 0.0005
"""That estimate returns to 1 by this share a sample, so a long-calm series' jump is believed."""
BURST_GROWTH = 0.2
"""A burst that has just come may still be growing: its standard deviation is this share of it."""
BURST_DECAY = 0.6
"""The share of that standard deviation that is left after each sample."""

# Variance

SHORT_VARIANCE_MEMORY = 16.0
"""Samples in the estimate that follows a series' present errors."""
LONG_VARIANCE_MEMORY = 200.0
"""Samples in the estimate that holds its usual errors."""
VARIANCE_WEIGHTS = 0.45, 0.55
"""The shares of the short estimate and of the long one in the variance."""
VARIANCE_POWER = 1.1
"""Variance grows as the level to this power: 1 for independent requests, 2 for crowds (stored)."""
PAST_SIZE_WEIGHT = 0.1
"""The share of a series' size that is taken from its past, since an idle series can resume."""
MIN_RELATIVE_STD = 0.005
"""No series is trusted to be steadier than this share of its level."""
MAX_RELATIVE_STD = 3.0
"""Scaling up to a new level stops at this multiple of it, unless larger errors were measured."""
SITE_ERROR_CLIP = 2.5
"""An error counts for at most this many standard deviations of a site's load."""
SHORT_ERROR_CLIP = 3.0
"""In the short estimate, it also counts for at most this many of the series' own."""
POOLED_NODES = 24
"""Other nodes that a site is taken to pool."""

# New series, in both forecasters

NEW_SERIES_STD = 0.4
"""The extra standard deviation of a new series, as a share of its level, before any decay."""
NEW_SERIES_DECAY = 0.7
"""The share of that which is left after each sample."""
NEW_SERIES_SAMPLES = 40
"""After this many samples it is dropped altogether."""
UNSEEN_SERIES_STD = 0.3
"""The standard deviation of a series with no sample, as a share of the mean at other nodes."""
UNSEEN_SERIES_SAMPLES = 20
"""That falls to zero as this many samples pass without it."""

# PaperForecaster

PAPER_PRIOR_VARIANCE = 100.0
"""The variance of each weight at the start: so large that the data soon decides."""
PAPER_MAX_VARIANCE = 1e6
"""The most that forgetting may raise a weight's variance to."""
PAPER_MAX_GROWTH = 3.0
"""A fit can be unstable. Its forecast stops at this multiple of the largest sample."""

# Margin

TARGET_SHARE = 0.72
"""Of epsilon. Overloads come in clusters, and aiming at the limit would break it half the time."""
MIN_FACTOR = 0.3
"""Feedback narrows a margin to no less than this multiple."""
MAX_FACTOR = 6.0
"""Feedback widens a margin to no more than this multiple."""
NEUTRAL_EPSILON = 0.1
"""At this epsilon the factor starts at 1."""
HEAVY_TAIL = 0.1
"""Real tails are heavy, so the factor starts this much higher for each tenfold smaller epsilon."""
FEEDBACK_STEP = 0.022
"""How much an overload raises the logarithm of the factor, at the reference target."""
REFERENCE_TARGET = 0.01
"""The rate of overload for which that step holds. Rarer overloads must each teach more."""
EARLY_BOOST = 4.0
"""The first steps are larger by this multiple of the step."""
EARLY_OVERLOADS = 5.0
"""The boost has halved once this many overloads were to be expected."""
DEEP_OVERLOAD_STDS = 0.8, 2.0
"""Between these depths, in standard deviations, an overload goes from counting once to the most."""
DEEP_OVERLOAD_WEIGHT = 2
"""How many times the deepest overloads count, as heavy tails are slow to learn."""
MAX_STREAK = 3
"""Overloads in a row beyond this are one surge, waiting for its replicas, and teach nothing new."""
CORRELATION_MEMORY = 200
"""Samples over which the common movement of a site's nodes is measured."""
CORRELATION_PRIOR_SAMPLES = 5
"""Samples' worth of belief that there is none."""
CORRELATION_CLIP = 3
"""In that measure, an error counts for at most this many standard deviations."""
