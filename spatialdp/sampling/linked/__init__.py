"""The updates for a family with a link, under which the spatial effect is part of the state.

Each row's likelihood is written as a normal *surrogate* times the exponential of a *remainder*. The
surrogate is learned while tuning and then fixed. Under it the model is normal, so the normal
model's updates serve as proposals, and carry the effect along as they would if it were integrated
out. The remainder then decides. The labels' sweep uses the likelihood itself.

So the surrogate bears on how fast a chain mixes, and never on what it samples.
"""
