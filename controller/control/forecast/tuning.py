"""Every tuned number of the forecasters and of the margin, by the part that uses it.

They were set on the four recorded traces of docs/benchmarks/scenarios.md. Screen a change with
benchmarks/forecast_parts.py. Memories and windows are in samples.
Those marked "stored" also give the shape or the meaning of saved state.
"""

# DefaultForecaster

ORDINARY_STDS = 3.0
"""A sample within this many standard deviations of the autoregression is learned from in full."""
EARLY_FADE = 4
"""Until a memory is full, the weight of a sample falls as the number of samples to this power."""
SAMPLES_AFTER_STEP = 4
"""After a step, a series is doubted and quick to learn, as a new one with this many samples is."""

# Autoregression

LEVEL_GAIN = 0.06
"""How far each sample moves the level towards itself."""
PRIOR_LAST_SAMPLE = 0.6
"""The starting weight of the last sample. Earlier samples start at zero."""
PRIOR_SEASON = 0.3
"""The starting weight of the time of day, and of the week."""
PRIOR_VARIANCE = 0.02
"""The variance of each weight at the start, and the most that forgetting brings it back to."""
MAX_GROWTH = 2.0
"""A fit can be unstable. Its forecast stops at this multiple of the largest thing it remembers."""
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
BURST_GROWTH = 0.15
"""A burst that has just come may still be growing: its standard deviation is this share of it."""
STEP_SAMPLES = 6
"""This many bursts in a row, on one side, are a step to a new level."""

# Variance and CalmStretch

VARIANCE_MEMORIES = 12, 250
"""The variance is the mean of two estimates: of the present errors, and of the usual ones."""
MIN_RELATIVE_STD = 0.005
"""No series is trusted to be steadier than this share of its level."""
CALM_STDS = 1.0
"""A sample is calm within this many standard deviations of the one before."""
CALM_REQUESTS = 6
"""Added to each change. Small counts are often equal, which does not show that they are steady."""
CALM_SAMPLES = 24
"""This many calm samples in a row overrule the past. An even number."""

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
EARLY_BOOST = 2.5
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
