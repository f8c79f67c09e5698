"""The sampler. `schedule.py` lists the moves of one draw.

Each word has one meaning here:

| Word | Meaning |
| --- | --- |
| site, row | A place with one label and one spatial effect `w`; one observation at a site |
| component, cluster | One of the mixture's `K` slots; a component that some site has |
| unit | The mean of a site's rows, or one row's deviation from that mean |
| `p` | The number of clustered terms |
| `theta` | The covariance's parameters as PyMC holds them, unconstrained |
| `noise` | The variance of a row of weight 1 |
| latent | The family's own variables, such as the rows' factors of precision under Student's t |
| `Q` | The precision of the sites' residuals `r`: `S⁻¹`, or given `w` that of the noise |
| move, proposal, score | An exact update; what it offers; the density by which that is judged |
| sweep, round | One pass over the labels; that and the cheap updates that follow it |
| patch, founder | Sites that change labels together; the first of them |
| surrogate, remainder | Under a link: the normal rows that guide the moves; what they omit |
| field, spectrum | One term's drift; the logs of its sd, range and smoothness |
| own slopes, nugget | A site's departures from the fields; their sd |
| jump, candidate | A region's coefficients less those around; a region that was weighed |
| outline, band | A region whose border is uncertain; the places that may lie on either side |
| toggle, shift | A split or merge along a candidate; how the variances change with it |
| stale | Integrated out by a move, and to be drawn again before any conditions on it |
| leg, bookmark | A stretch of one chain; all that the chain needs to go on from its end |
"""
