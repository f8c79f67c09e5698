"""The search for regions, which is made once while the chains tune. `greedy.py` has its steps.

It only chooses what `moves/regions/toggle.py` will offer, and where chains go on from. So none
of it has to be exact, though the odds that it reports are estimated from that exact move.
"""
