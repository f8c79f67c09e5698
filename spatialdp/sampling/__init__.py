"""The sampler. `transition.advance` lists the updates of one draw.

Each word has one meaning here:

| Word | Meaning |
| --- | --- |
| site, row | A place with one label and one spatial effect `w`; one observation at a site |
| component, cluster | One of the mixture's `K` slots; a component that some site has |
| `p` | The number of clustered terms |
| `theta` | The covariance's parameters as PyMC holds them, unconstrained |
| `noise` | The variance of a row of weight 1 |
| `row_weights`, `log_weights` | The rows' relative precisions; the components' prior chances |
| `Q` | The precision of the sites' residuals `r`: `S⁻¹`, or given `w` that of the noise |
| `score` | `Q r` |
| sweep, round | One pass over the labels; that and the cheap updates that follow it |
| patch, founder, try | Sites that change labels together; the first; one proposal of a patch |
| leg, bookmark | A stretch of one chain; all that the chain needs to go on from its end |
| surrogate, remainder | Under a link: the normal rows that guide the moves; what they omit |
| field, spectrum | One term's drift; the logs of its sd, range and smoothness |
| own slopes, nugget | A site's departures from the fields; their sd |
| stale | Integrated out by an update, and to be drawn again before anything conditions on it |
"""
