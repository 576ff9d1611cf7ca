"""The limits of double precision that several modules must stay within."""

# Added to a divisor that may be zero. It is far below any real value, and its inverse is finite.
TINY = 1e-300
# The same for a sum of squares, which may yet be multiplied by a small precision.
TINY_SQUARES = 1e-200
# The exponential of anything much larger overflows.
LARGEST_EXPONENT = 700.0
# A running product saves a logarithm for each factor. Its own is taken once it leaves this range,
# while one more factor still cannot make it overflow.
LEAST_PRODUCT = 1e-100
MOST_PRODUCT = 1e100
# A probability is kept this far from zero and one, so that its normal quantile is finite.
LEAST_PROBABILITY = 1e-15
# A residual sum of squares is a difference, and below this share of the total it is rounding.
LEAST_SQUARES = 1e-13
# Seeds are drawn below this, which fits a signed 64-bit integer.
SEEDS = 2**62
