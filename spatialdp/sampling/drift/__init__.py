"""The updates for `drift=`. To every other update, the drift is an offset.

A drift trades off with the clusters' levels, with the borders and with the spatial effect, so given
those it could hardly move, nor they given it. These updates integrate out the *fields* of the
drift, the effect and the coefficients, and then move the spectra and the labels.

They work on *units*: the sites' means, and then the rows' deviations from those. A field's value at
a knot has the *place* `knot * fields + field`.
"""
