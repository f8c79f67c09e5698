"""Every size at which the package changes its method, with the reason.

`docs/model.md` and `docs/figures.md` tell users of those that they can notice.
"""

# The covariance.

EXACT_SITES = 300
"""Up to this many sites the exact covariance is about as fast as Vecchia's (`BENCH=scaling`)."""
MOST_EXACT_SITES = 10_000
"""One factorisation then takes some ten seconds, and a chain 10 GB."""
MOST_VARYING_ROWS = 2500
"""The varying-coefficient model has no sparse form, and stores every site's coefficients."""
NEIGHBORS, SMOOTH_NEIGHBORS, SMOOTH_NEIGHBORS_SITES = 15, 30, 2000
"""Smooth kernels need more of Vecchia's neighbours, but the cost grows with their square."""
MANY_FACTORS_SITES = 2000
"""NUTS returns to one of its latest four factors. From here, keeping them all costs too much."""
THREADED_BATCHES = 200
"""With fewer batches of Vecchia's conditionals, starting threads costs more than it saves."""
HALVED_INVERSE_SITES = 48, 600
"""Between these, inverting a triangle by halves beats OpenBLAS's own routine."""
SPECTRAL_SITES = 4000
"""Up to here a graph's eigenvalues take seconds, and save half of Leroux's factorisations."""
ALL_PAIRS_SITES = 2000
"""Up to here the map's extent comes from all pairs of sites, which take 32 MB."""

# The drift.

MOST_KNOTS_TOGETHER = 1000
"""Over all fields. A round of the drift's updates then takes about a fifth of a second."""
LEAST_KNOTS, MOST_DRIFTING_TERMS = 25, 60
"""Fewer knots could follow little more than a gradient, and so many terms then take a second."""
DRIFT_PATCHES_SITES = 2500
"""Above this its patches get no more attempts, as their correction would refuse most batches."""
NOISE_MODES = 20
"""So many of its modes follow the noise's scale. They make a fair step across half of a map."""
PANEL_SHARE = 0.1
"""With fewer repeated rows a site, nothing tells a site's own level from its row's noise."""

# The search for regions.

STIFFER_DRIFT_SITES = 4000
"""Above this a stiff drift's variance falls with the sites, or they would bend it round a jump."""
MOST_BAND_LINES = 4000
"""A border is annealed under a dense precision of its band, which then takes 128 MB."""

# The sampler.

MANY_SHARED_COLUMNS = 12
"""Above this the shared terms are an offset to all moves but one, and a factor is shown briefly."""
FEW_SITES = 80
"""Up to here a draw's time is mostly Python's, and sweeps move regions about as well as patches."""
FULL_SCHEDULE_SITES = 1000
"""Up to here a factorisation costs many rounds of the labels, so a draw makes many."""
MARGINAL_PATCHES_SITES = 5000
"""Up to here a batch of patches under an approximate precision is accepted about half the time."""
SHORT_SCHEDULE_SITES = 20_000
"""Above this a draw makes each move once or twice, so that it takes seconds and not minutes."""
ONE_CYCLE_SITES = 40_000
"""The same under the prior of regions, whose cycles are cheaper."""
SHORT_TUNING_ROWS = 5000
"""Above this the variances' posterior is so nearly normal that a few draws give its shape."""
SHORT_CHAINS_ROWS = 20_000
"""Above this the default chains are short: 4,000 stored draws would take over 700 MB."""
PATIENCE_SECONDS = 600, 3600
"""How long a fit waits for convergence: up to `SHORT_CHAINS_ROWS`, and above."""
SINGLE_PRECISION_ROWS = 2000
"""From here log likelihoods are stored in 4 bytes, as they are most of a fit's size."""

# Summaries.

DIAGNOSED_SITES = 500
"""The most sites whose local coefficients get an R-hat: ranking their draws is the slow part."""
ALL_DRAWS_SITES, THINNED_DRAWS = 1000, 300
"""A partition compares every pair of draws, so above this many sites it uses only this many."""
RESTARTED_SEARCH_SITES = 5000
"""From here the search for a partition has one random start, as each takes seconds."""
EXACT_SIMULATION_SITES = 3000
"""Up to here one dense factorisation for a simulated effect takes about a second."""

# Pictures.

SIMILARITY_ROWS = 600
"""About as many as the picture has pixels."""
OUTLINED_SHAPES = 1000
"""On fuller maps, outlines would hide the colours, and a few extremes would set their scale."""
VECTOR_SHAPES = 5000
"""More than this are drawn as pixels, to keep a PDF or SVG small."""
PAGE_VERTICES = 200_000
"""An interactive map is simplified to this many, which take 2 MB and redraw quickly."""
